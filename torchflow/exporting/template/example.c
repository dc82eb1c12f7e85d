/* Reads a row of numbers from each line: y and then the inputs, with nan for what is missing.
 * Prints the mean after each. An argument is the seed.
 */
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "filter.h"

enum { COLUMNS = FILTER_OBSERVATIONS + FILTER_INPUTS };

/* Returns how many numbers the next line has; -1 at the end, and -2 at a word that is no number. */
static int read_row(filter_real *row) {
  int count = 0, c = getchar();
  if (c == EOF) return -1;
  while (c != '\n' && c != EOF) {
    char word[400], *end;
    size_t length = 0;
    for (; c != EOF && !isspace(c); c = getchar()) {
      if (length + 1 == sizeof word) return -2;
      word[length++] = (char)c;
    }
    word[length] = 0;
    if (length) {
      const double value = strtod(word, &end);
      if (*end) return -2;
      if (count < COLUMNS) row[count] = (filter_real)value;
      count++;
    } else {
      c = getchar();
    }
  }
  return count;
}

int main(int argc, char **argv) {
  static filter_state state;
  static filter_workspace work;
  filter_estimate estimate;
  filter_real row[COLUMNS + 1];
  int count, failed = 0;

  filter_start(&state, argc > 1 ? strtoull(argv[1], NULL, 10) : 0);
  for (long line = 1; (count = read_row(row)) != -1; line++) {
    if (!count) continue;
    if (count != COLUMNS) {
      fprintf(stderr, "Line %ld needs %d numbers, with spaces between them.\n", line, COLUMNS);
      return 2;
    }
    const enum filter_status status = filter_step(&state, &work, row, row + FILTER_OBSERVATIONS, &estimate);
    if (status != FILTER_OK) {
      fprintf(stderr, "Line %ld was left out: %s.\n", line, status == FILTER_FAILED ? "the step failed" : "bad input");
      failed = 1;
    }
    for (int k = 0; k < FILTER_STATES; k++) {
      if (status == FILTER_OK) printf("%.*g", sizeof(filter_real) == 4 ? 9 : 17, (double)estimate.mean[k]);
      else printf("nan");
      putchar(k + 1 < FILTER_STATES ? ' ' : '\n');
    }
    fflush(stdout);
  }
  return failed;
}
