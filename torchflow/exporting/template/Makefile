CFLAGS ?= -O2 -fno-math-errno

example: example.c filter.c filter.h
	$(CC) -std=c99 $(CFLAGS) $(LDFLAGS) -o example example.c filter.c -lm

.PHONY: clean
clean:
	rm -f example
