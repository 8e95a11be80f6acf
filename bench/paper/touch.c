/*
 * touch HEAP_MIB PERCENT MAPPINGS THREADS
 *
 * A call reads that share of the heap's pages, in a run that begins at a place of
 * its own. The mappings and threads are only there. Its requests are call, fork and
 * reap, as in workloads.py.
 */
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define PAGE 4096
#define WORDS (PAGE / sizeof(long))

static long *heap, pages, share;

static long micros(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static void *map(long size)
{
	void *at = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (at == MAP_FAILED) {
		perror("mmap");
		exit(1);
	}
	return at;
}

static void *idle(void *unused)
{
	for (;;)
		pause();
	return unused;
}

static void call(long n)
{
	long began, sum = n;

	puts("begun");
	began = micros();
	for (long i = 0; i < pages * share / 100; i++)
		sum += heap[(n * 104729 + i) % pages * WORDS];
	printf("%lx %ld\n", sum, micros() - began);
}

int main(int argc, char **argv)
{
	pid_t children[64];
	int count = 0;
	char line[64];
	long n;

	if (argc != 5)
		return 2;
	pages = atol(argv[1]) * (1 << 20) / PAGE;
	share = atol(argv[2]);
	heap = map(pages * PAGE);
	for (long i = 0; i < pages; i++)
		heap[i * WORDS] = i * i + 1;
	/* Neighbours differ in their protection, or the kernel would merge them. */
	for (int i = 0; i < atoi(argv[3]); i++) {
		char *page = map(PAGE);

		*page = 1;
		if (i % 2 && mprotect(page, PAGE, PROT_READ))
			return 1;
	}
	for (int i = 1; i < atoi(argv[4]); i++) {
		pthread_t thread;

		if (pthread_create(&thread, NULL, idle, NULL))
			return 1;
	}

	setlinebuf(stdout);
	puts("ready");
	while (fgets(line, sizeof(line), stdin)) {
		if (sscanf(line, "call %ld", &n) == 1) {
			call(n);
		} else if (sscanf(line, "fork %ld", &n) == 1) {
			if (count == 64 || (children[count] = fork()) < 0)
				return 1;
			if (!children[count++]) {
				call(n);
				idle(NULL);
			}
		} else {
			for (; count; count--) {
				kill(children[count - 1], SIGKILL);
				waitpid(children[count - 1], NULL, 0);
			}
			puts("reaped");
		}
	}
	_exit(0);
}
