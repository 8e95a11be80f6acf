/* What the test programs share: they answer each line of stdin with one line. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define PAGE 4096L

#define must(condition) do { \
	if (!(condition)) { \
		printf("line %d: %s: %s\n", __LINE__, #condition, strerror(errno)); \
		exit(1); \
	} \
} while (0)

static char command[64];
static long argument[3];

/* Says that the program is ready, on the first call, and reads a command. */
static inline int next_command(void)
{
	static int ready;
	char line[256];

	if (!ready++) {
		setlinebuf(stdout);
		puts("ready");
	}
	memset(argument, 0, sizeof(argument));
	return fgets(line, sizeof(line), stdin) &&
	       sscanf(line, "%63s %ld %ld %ld", command, argument, argument + 1, argument + 2) > 0;
}

static inline int is(const char *name)
{
	return !strcmp(command, name);
}

static inline void *map(long size, int flags)
{
	void *p = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_ANONYMOUS | flags, -1, 0);

	must(p != MAP_FAILED);
	return p;
}

/* Each word of a pattern depends on its generation and its place. Generation 0 is zeros. */
static inline uint64_t pattern(long generation, long word)
{
	return generation ? (generation * 0x100000001b3 + word) * 0x9e3779b97f4a7c15 | 1 : 0;
}

static inline void fill(void *base, long generation, long first, long pages)
{
	for (long i = first * PAGE / 8; i < (first + pages) * PAGE / 8; i++)
		((uint64_t *)base)[i] = pattern(generation, i);
}

static inline int holds(const void *base, long generation, long first, long pages)
{
	for (long i = first * PAGE / 8; i < (first + pages) * PAGE / 8; i++)
		if (((const volatile uint64_t *)base)[i] != pattern(generation, i))
			return 0;
	return 1;
}

static inline double now(void)
{
	struct timespec t;

	must(!clock_gettime(CLOCK_MONOTONIC, &t));
	return t.tv_sec + t.tv_nsec / 1e9;
}
