// A second device for torch, called "sim". Its values are real, and lie in host memory.
//
// As on CUDA: its tensors do not mix with the host's, backward runs on a thread of its own, and a
// generator is a seed and an offset, so that one long draw differs from several short ones.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

using namespace at;
using std::optional;

static constexpr auto SIM = DeviceType::PrivateUse1;
static const Device DEVICE(SIM, 0);
static const DispatchKeySet KEYS(DispatchKey::PrivateUse1);

// Counts of what would be a launch, a wait for the device, and a copy from the host.
enum Deed { LAUNCH, WAIT, UPLOAD };
extern "C" { long events[3]; void (*listener)(int); }
static thread_local bool in_fallback;
static void note(Deed event) {
  if (in_fallback) return;
  events[event]++;
  if (listener) listener(event);
}

static struct Memory : Allocator {
  DataPtr allocate(size_t n) override { void* p = c10::alloc_cpu(n); return {p, p, &c10::free_cpu, DEVICE}; }
  DeleterFnPtr raw_deleter() const override { return &c10::free_cpu; }
  void copy_data(void* to, const void* from, size_t n) const override { memcpy(to, from, n); }
} memory;
REGISTER_ALLOCATOR(SIM, &memory);

struct OneStream : c10::impl::DeviceGuardImplInterface {
  DeviceType type() const override { return SIM; }
  Device exchangeDevice(Device) const override { return DEVICE; }
  Device getDevice() const override { return DEVICE; }
  void setDevice(Device) const override {}
  void uncheckedSetDevice(Device) const noexcept override {}
  c10::Stream getStream(Device) const noexcept override { return c10::Stream(c10::Stream::DEFAULT, DEVICE); }
  c10::Stream getDefaultStream(Device device) const override { return getStream(device); }
  c10::Stream exchangeStream(c10::Stream stream) const noexcept override { return stream; }
  DeviceIndex deviceCount() const noexcept override { return 1; }
  void record(void**, const c10::Stream&, const DeviceIndex, const c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  bool queryStream(const c10::Stream&) const override { return true; }
  void synchronizeStream(const c10::Stream&) const override {}
};
C10_REGISTER_GUARD_IMPL(PrivateUse1, OneStream);

static Tensor on_host(const Tensor& t) {
  return t.is_cpu() ? t : from_blob(t.data_ptr(), t.sizes(), t.strides(), TensorOptions(t.scalar_type()));
}

struct Counter : c10::GeneratorImpl {
  uint64_t words[2] = {};  // the seed and the offset
  Counter() : GeneratorImpl(DEVICE, KEYS) {}
  void set_current_seed(uint64_t seed) override { words[0] = seed, words[1] = 0; }
  uint64_t current_seed() const override { return words[0]; }
  uint64_t seed() override { return words[0]; }
  void set_offset(uint64_t offset) override { TORCH_CHECK(offset % 4 == 0, "offset must be a multiple of 4"); words[1] = offset; }
  uint64_t get_offset() const override { return words[1]; }
  void set_state(const TensorImpl& state) override { memcpy(words, state.data(), sizeof words); }
  c10::intrusive_ptr<TensorImpl> get_state() const override {
    return from_blob((void*)words, {sizeof words}, TensorOptions(kByte)).clone().getIntrusivePtr();
  }
  GeneratorImpl* clone_impl() const override { auto* twin = new Counter; memcpy(twin->words, words, sizeof words); return twin; }
  Generator for_one_call() {
    uint64_t mixed = (words[0] * 0x9E3779B97F4A7C15 + (words[1] += 4)) * 0xBF58476D1CE4E5B9;
    return at::detail::createCPUGenerator(((mixed ^ mixed >> 31) * 0x94D049BB133111EB) >> 32);
  }
};
static Counter* usual;
extern "C" void set_default_generator(Counter* generator) { usual = generator; }

struct Hooks : PrivateUse1HooksInterface {
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  Generator getNewGenerator(DeviceIndex) const override { return make_generator<Counter>(); }
};
static const bool hooked = (RegisterPrivateUse1HooksInterface(new Hooks), true);

static Tensor make(IntArrayRef size, optional<ScalarType> dtype, optional<Layout>, optional<Device>, optional<bool>, optional<MemoryFormat> format) {
  return at::detail::empty_generic(size, &memory, KEYS, c10::dtype_or_default(dtype), format);
}

static Tensor make_strided(IntArrayRef size, IntArrayRef stride, optional<ScalarType> dtype, optional<Layout>, optional<Device>, optional<bool>) {
  return at::detail::empty_strided_generic(size, stride, &memory, KEYS, c10::dtype_or_default(dtype));
}

static Tensor transfer(const Tensor& from, const Tensor& to, bool) {
  note(from.is_cpu() ? UPLOAD : to.is_cpu() ? WAIT : LAUNCH);
  if (to.numel()) on_host(to).copy_(on_host(from));
  return to;
}

static const Tensor& resize(const Tensor& t, IntArrayRef size, optional<MemoryFormat>) {
  if (t.sizes() == size) return t;
  t.unsafeGetTensorImpl()->set_sizes_contiguous(size);
  auto* storage = t.storage().unsafeGetStorageImpl();
  if (size_t n = (t.numel() + t.storage_offset()) * t.element_size(); t.numel() && n > storage->nbytes()) {
    DataPtr larger = memory.allocate(n);
    if (storage->nbytes()) memcpy(larger.get(), storage->data(), storage->nbytes());
    storage->set_data_ptr_noswap(std::move(larger)), storage->set_nbytes(n);
  }
  return t;
}

static Tensor transfer_resized(const Tensor& from, const Tensor& to) { return transfer(from, to.resize_(from.sizes()), false); }
static Scalar number(const Tensor& t) { return note(WAIT), on_host(t).item(); }
static Tensor window(const Tensor& t, IntArrayRef size, IntArrayRef stride, optional<int64_t> offset) {
  return native::as_strided_tensorimpl(t, size, stride, offset);
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, m) {
  m.impl("empty.memory_format", make), m.impl("empty_strided", make_strided), m.impl("resize_", resize);
  m.impl("_copy_from", transfer), m.impl("_copy_from_and_resize", transfer_resized), m.impl("_local_scalar_dense", number);
  m.impl("as_strided", window), m.impl("view", native::view), m.impl("unfold", native::unfold);
  m.impl("_reshape_alias", native::_reshape_alias);
}

// Every other operation runs on copies on the host.
static void fallback(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& name = op.schema().name();
  const auto& parameters = op.schema().arguments();
  bool here = false, there = false, masked = false;
  auto see = [&](const Tensor& t) { if (t.defined()) here |= !t.is_cpu(), there |= t.is_cpu() && t.dim(); };
  for (size_t k = 0; k < parameters.size(); k++) {
    IValue& value = (*stack)[stack->size() - parameters.size() + k];
    if (value.isTensor()) see(value.toTensor());
    else if (value.isTensorList()) for (const Tensor& t : value.toTensorVector()) see(t);
    else if (value.isOptionalTensorList()) {
      for (const optional<Tensor>& t : value.toOptionalTensorVector()) {
        if (t && t->defined() && t->is_cpu()) note(UPLOAD);
        else if (t && t->defined()) masked |= t->scalar_type() == kBool;
      }
    } else if (parameters[k].name() == "generator") {
      Counter* own = value.isNone() ? usual : dynamic_cast<Counter*>(value.toGenerator().unsafeGetGeneratorImpl());
      TORCH_CHECK(own && here, "Expected a generator on the tensors' device, in ", name);
      value = own->for_one_call();
    }
  }
  TORCH_CHECK(!(here && there), "Expected all tensors to be on the same device, in ", name);
  note(LAUNCH);
  const bool reads = op.hasTag(Tag::data_dependent_output) || (op.hasTag(Tag::dynamic_output_shape) && name != "aten::index");
  if (masked || reads || name == "aten::_linalg_eigh" || name == "aten::_linalg_svd") note(WAIT);
  struct Inside { bool before = std::exchange(in_fallback, true); ~Inside() { in_fallback = before; } } inside;
  native::cpu_fallback(op, stack);
}
TORCH_LIBRARY_IMPL(_, PrivateUse1, m) { m.fallback(torch::CppFunction::makeFromBoxedFunction<&fallback>()); }
