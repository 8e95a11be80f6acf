/*
 * Memory of every kind that can be forked. Each command is a test of it, and
 * answers "ok" wherever Linux's own memory would.
 */
#include "subject.h"

#define N 64

static char *plain, *sparse, *hidden, *shared, *dontfork, *wiped, *moving, *patched, *deleted;
static char bss[N * PAGE] __attribute__((aligned(PAGE)));
static int (*jitted)(void);
static char *small;

static char *map_file(const char *path, int flags)
{
	int fd = open(path, O_RDWR | O_CREAT, 0600);
	char *p;

	must(fd >= 0 && write(fd, plain, N * PAGE) == N * PAGE);
	p = mmap(NULL, N * PAGE, PROT_READ | PROT_WRITE, flags, fd, 0);
	must(p != MAP_FAILED && !close(fd));
	return p;
}

static void set_up(void)
{
	char **all[] = { &plain, &hidden, &dontfork, &wiped, &moving };

	for (int i = 0; i < 5; i++) {
		/* A hole on each side keeps the kernel from merging them. */
		*all[i] = (char *)map((N + 2) * PAGE, MAP_PRIVATE) + PAGE;
		must(!munmap(*all[i] - PAGE, PAGE) && !munmap(*all[i] + N * PAGE, PAGE));
		fill(*all[i], 1, 0, N);
	}
	must(!mprotect(hidden, N * PAGE, PROT_NONE));
	must(!madvise(dontfork, N * PAGE, MADV_DONTFORK) && !madvise(wiped, N * PAGE, MADV_WIPEONFORK));
	fill(shared = map(N * PAGE, MAP_SHARED), 1, 0, N / 2);
	fill(bss, 1, 0, N);
	fill(small = malloc(4 * PAGE), 1, 0, 4);

	sparse = map(1L << 34, MAP_PRIVATE | MAP_NORESERVE);
	fill(sparse, 1, 1000000, 1);

	fill(patched = map_file("/tmp/patched", MAP_PRIVATE), 2, 3, 1);
	deleted = map_file("/tmp/deleted", MAP_PRIVATE);
	must(!unlink("/tmp/deleted"));

	jitted = memcpy(map(PAGE, MAP_PRIVATE), "\xb8\x2a\0\0\0\xc3", 6); /* mov $42, %eax; ret */
	must(!mprotect(jitted, PAGE, PROT_READ | PROT_EXEC));
}

static void contents(void)
{
	must(holds(plain, 1, 0, N) && holds(dontfork, 1, 0, N) && holds(bss, 1, 0, N) && holds(small, 1, 0, 4));
	must(holds(shared, 1, 0, N / 2) && holds(shared, 0, N / 2, N / 2));
	must(holds(sparse, 0, 999990, 10) && holds(sparse, 1, 1000000, 1) && holds(sparse, 0, 1000001, 10));
	must(holds(patched, 1, 0, 3) && holds(patched, 2, 3, 1) && holds(patched, 1, 4, N - 4));
	must(holds(deleted, 1, 0, N));
	must(jitted() == 42);
}

static void protection(void)
{
	must(write(2, hidden, 1) < 0 && errno == EFAULT);
	must(!mprotect(hidden + PAGE, 2 * PAGE, PROT_READ) && holds(hidden, 1, 1, 2));
	must(!mprotect(hidden, N * PAGE, PROT_READ) && holds(hidden, 1, 0, N));
}

static void dontneed(void)
{
	must(holds(plain, 1, 9, 1));
	must(!madvise(plain + 8 * PAGE, 8 * PAGE, MADV_DONTNEED) && !madvise(plain + 40 * PAGE, PAGE, MADV_DONTNEED));
	must(holds(plain, 1, 0, 8) && holds(plain, 0, 8, 8) && holds(plain, 1, 16, 24) && holds(plain, 0, 40, 1));
	must(!madvise(deleted, N * PAGE, MADV_DONTNEED) && holds(deleted, 1, 0, N));
}

/* Splits a mapping where it has a page table, at a page that has not been read. */
static void advise(void)
{
	must(holds(sparse, 0, 999999, 1) && !madvise(sparse + 1000000L * PAGE, PAGE, MADV_DONTDUMP));
	must(holds(sparse, 1, 1000000, 1));
}

/* Shrinks, regrows in place, and moves and grows, all before a page is read. */
static void remap(void)
{
	char *to = map(4 * N * PAGE, MAP_PRIVATE);

	must(mremap(moving, N * PAGE, N / 2 * PAGE, 0) == moving && mremap(moving, N / 2 * PAGE, N * PAGE, 0) == moving);
	must(mremap(moving, N * PAGE, 4 * N * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, to) == to);
	moving = to;
}

static void subprocess(void)
{
	int status, pid = fork();

	if (!pid) {
		must(holds(plain, 1, 0, 8) && holds(sparse, 0, 5, 1) && holds(wiped, 0, 0, N));
		must(msync(dontfork, PAGE, MS_ASYNC) < 0);
		fill(shared, 3, N - 1, 1);
		execl("/usr/bin/true", "true", NULL);
		_exit(1);
	}
	must(waitpid(pid, &status, 0) == pid && !status && holds(shared, 3, N - 1, 1));
	fill(shared, 0, N - 1, 1);
}

static long deep(long frames)
{
	volatile char frame[PAGE];

	frame[0] = 1;
	return frames ? deep(frames - 1) + frame[0] : 0;
}

int main(void)
{
	set_up();
	while (next_command()) {
		if (is("contents"))
			contents();
		else if (is("wiped"))
			must(holds(wiped, 0, 0, N));
		else if (is("protection"))
			protection();
		else if (is("dontneed"))
			dontneed();
		else if (is("advise"))
			advise();
		else if (is("remap"))
			remap();
		else if (is("remapped"))
			must(holds(moving, 1, 0, N / 2) && holds(moving, 0, N / 2, 7 * N / 2));
		else if (is("discarded"))
			must(holds(plain, 0, 8, 8) && holds(plain, 1, 16, 24));
		else if (is("subprocess"))
			subprocess();
		else if (is("grow"))
			must(deep(1000) == 1000 && holds(sbrk(N * PAGE) + PAGE, 0, 0, N - 1));
		else
			must(!"a known command");
		puts("ok");
	}
}
