/* What the parts of random.c share. */
#include "subject.h"

#include <semaphore.h>
#include <stdarg.h>

#define ACTORS 6
#define LENGTH(array) (sizeof(array) / sizeof(*(array)))
#define ONE_OF(...) ({ const long all[] = { __VA_ARGS__ }; all[below(LENGTH(all))]; })

/* A thread that takes steps. */
struct actor {
	enum { FREE, ALIVE, ZOMBIE } state;
	int leader;	/* the first actor of its process */
	int parent;	/* the leader of its parent process */
	pid_t pid, tid;
	sem_t turn;
};

/* All processes share it, and only the actor whose turn it is touches it. */
static struct world {
	uint64_t random;
	long step, goal;
	int next, dying, surveying;
	struct actor actors[ACTORS];
	long traced;
	char trace[4 << 20];
} *world;

static uint64_t mix(uint64_t x)
{
	x = (x ^ x >> 32) * 0x9e3779b97f4a7c15;
	x = (x ^ x >> 29) * 0x9e3779b97f4a7c15;
	return x ^ x >> 32;
}

static long below(long n)
{
	return mix(++world->random) % n;
}

static uint64_t hash(uint64_t sum, const void *data, long size)
{
	uint64_t word;

	for (long i = 0; i < size; i += 8) {
		word = 0;
		memcpy(&word, data + i, size - i < 8 ? size - i : 8);
		sum = mix(sum + word + 1);
	}
	return sum;
}

static __attribute__((format(printf, 1, 2))) void note(const char *format, ...)
{
	long room = sizeof(world->trace) - world->traced, size;
	va_list arguments;

	va_start(arguments, format);
	must((size = vsnprintf(world->trace + world->traced, room, format, arguments)) < room);
	va_end(arguments);
	world->traced += size;
}

/* Notes what a system call has returned. */
static long result(long value)
{
	if (value < 0)
		note(" = %s", strerrorname_np(errno));
	else
		note(" = %ld", value);
	return value;
}
