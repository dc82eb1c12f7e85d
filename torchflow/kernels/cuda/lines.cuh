// torch's operations along one axis. A few neighbouring lanes share a line of each tensor.
//
// Lanes with no line are given empty ones, so that a warp stays together for its shuffles.
// Each routine takes its result first, and returns whether an index was out of range.

template <class T> struct Line {
  T* first;
  int stride, size;
  __device__ T& operator[](int k) const { return first[k * stride]; }
};

struct Lanes {
  int width, own;
};

#define ALONG(k, line) for (int k = lanes.own; k < line.size; k += lanes.width)
#define ACROSS(d) for (int d = lanes.width / 2; d; d /= 2)

template <class T> INLINE T sum_across(Lanes lanes, T x) {
  ACROSS(d) x += __shfl_xor_sync(WARP, x, d);
  return x;
}

template <class T> INLINE T peak_of(Lanes lanes, Line<T> x) {
  T peak = x.size ? x[0] : 0;
  ALONG(k, x) peak = greater(peak, x[k]);
  ACROSS(d) peak = greater(peak, __shfl_xor_sync(WARP, peak, d));
  return peak;
}

template <class T, class S> INLINE bool sum_along(Lanes lanes, Line<T> out, Line<S> x) {
  T sum = 0;
  ALONG(k, x) sum += (T)x[k];
  sum = sum_across(lanes, sum);
  ALONG(k, out) out[k] = sum;
  return false;
}

template <class S> INLINE bool all_along(Lanes lanes, Line<bool> out, Line<S> x) {
  int zeros = 0;
  ALONG(k, x) zeros += !x[k];
  zeros = sum_across(lanes, zeros);
  ALONG(k, out) out[k] = !zeros;
  return false;
}

template <class T> INLINE bool amax_along(Lanes lanes, Line<T> out, Line<T> x) {
  const T peak = peak_of(lanes, x);
  ALONG(k, out) out[k] = peak;
  return false;
}

template <class T> INLINE bool argmax_along(Lanes lanes, Line<I64> out, Line<T> x) {
  const T peak = peak_of(lanes, x);
  int first = x.size;
  ALONG(k, x) if (k < first && (x[k] == peak || x[k] != x[k])) first = k;
  ACROSS(d) first = -greater(-first, -__shfl_xor_sync(WARP, first, d));
  ALONG(k, out) out[k] = first;
  return false;
}

template <class T, class S> INLINE bool cumsum_along(Lanes lanes, Line<T> out, Line<S> x) {
  const int each = (x.size + lanes.width - 1) / lanes.width, start = lanes.own * each;
  const int stop = start + each < x.size ? start + each : x.size, lane = threadIdx.x % 32;
  T own = 0, total = 0;
  for (int k = start; k < stop; k++) own += (T)x[k];
  EACH(other, lanes.width - 1) {  // one by one, so that rounding never makes the totals fall
    const T theirs = __shfl_sync(WARP, own, lane - lanes.own + other);
    if (other < lanes.own) total += theirs;
  }
  own = 0;
  for (int k = start; k < stop; k++) out[k] = total + (own += (T)x[k]);
  return false;
}

template <class T> INLINE bool log_softmax_along(Lanes lanes, Line<T> out, Line<T> x) {
  const T peak = peak_of(lanes, x);
  T sum = 0;
  ALONG(k, x) sum += vexp(x[k] - peak);
  const T log_sum = vlog(sum_across(lanes, sum));
  ALONG(k, x) out[k] = x[k] - peak - log_sum;
  return false;
}

template <class T> INLINE bool log_softmax_backward_data_along(Lanes lanes, Line<T> out, Line<T> seed, Line<T> value) {
  T sum = 0;
  ALONG(k, seed) sum += seed[k];
  sum = sum_across(lanes, sum);
  ALONG(k, seed) out[k] = seed[k] - vexp(value[k]) * sum;
  return false;
}

template <class T, class I> INLINE bool gather_along(Lanes lanes, Line<T> out, Line<T> x, Line<I> indices) {
  bool fault = false;
  ALONG(k, indices) {
    const I index = indices[k];
    const bool inside = 0 <= index && index < x.size;
    out[k] = x[inside ? index : 0], fault |= !inside;
  }
  return fault;
}

template <class T> INLINE void add_at(T* to, T x) { atomicAdd(to, x); }
INLINE void add_at(I64* to, I64 x) { atomicAdd((U64*)to, (U64)x); }

template <class T, class I> INLINE bool scatter_add_along(Lanes lanes, Line<T> sums, Line<I> indices, Line<T> x) {
  bool fault = false;
  ALONG(k, indices) {
    const I index = indices[k];
    if (0 <= index && index < sums.size) add_at(&sums[index], x[k]);
    else fault = true;
  }
  return fault;
}

template <class T, class I> INLINE bool searchsorted_along(Lanes lanes, Line<I> out, Line<T> sorted, Line<T> x, bool right) {
  ALONG(k, x) {
    int low = 0, high = sorted.size;
    while (low < high) {
      const int middle = (low + high) / 2;
      if (right ? sorted[middle] > x[k] : sorted[middle] >= x[k]) high = middle;
      else low = middle + 1;
    }
    out[k] = low;
  }
  return false;
}
