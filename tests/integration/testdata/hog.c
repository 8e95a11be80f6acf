/*
 * hog MIB: a heap, and ways to keep a daemon busy with it.
 *
 *	spawn N		start N subprocesses that stay
 *	pass N		start N subprocesses, each after the last has ended
 *	shred		discard every other page
 *	storm N		start N subprocesses that fault without end
 */
#include "subject.h"

static char *heap;
static long size;

static void storm(void)
{
	for (;;) {
		must(!madvise(heap, size, MADV_DONTNEED));
		for (long at = 0; at < size; at += PAGE)
			heap[at] = 1;
	}
}

int main(int argc, char **argv)
{
	size = atol(argv[1]) << 20;
	heap = map(size, MAP_PRIVATE);
	memset(heap, 1, size);
	while (next_command()) {
		for (long at = 0; is("shred") && at < size; at += 2 * PAGE)
			must(!madvise(heap + at, PAGE, MADV_DONTNEED));
		for (long i = 0; i < argument[0]; i++) {
			pid_t pid = fork();

			must(pid >= 0);
			if (pid) {
				must(!is("pass") || wait(NULL) == pid);
				continue;
			}
			if (is("storm"))
				storm();
			if (is("spawn"))
				pause();
			_exit(0);
		}
		puts("ok");
	}
	return 0;
}
