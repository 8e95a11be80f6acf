/*
 * sparse TIB: reservations of that size with a few pages in use, guard pages of
 * both kinds, and advice. "check" answers "ok" if all is as it was made, and "use"
 * if the guards can be removed and the reservations filled further.
 */
#include "subject.h"

#include <setjmp.h>
#include <sys/syscall.h>

/* The headers of Linux 6.1 lack these. */
enum { GUARD_INSTALL = 102, GUARD_REMOVE, MSEAL = 462 };

#define SCATTERED 3000

static char *sparse, *reserved, *fenced, *untouched, *advised, *sealed;
static long size;
static int guards;
static sigjmp_buf recovery;

static void recover(int signal)
{
	siglongjmp(recovery, 1);
}

static int faults(volatile char *p)
{
	if (sigsetjmp(recovery, 1))
		return 1;
	(void)*p;
	return 0;
}

static int has_flag(void *p, const char *flag)
{
	FILE *smaps = fopen("/proc/self/smaps", "r");
	unsigned long start, end;
	int inside = 0, found = 0;
	char line[512];

	while (fgets(line, sizeof(line), smaps)) {
		if (sscanf(line, "%lx-%lx", &start, &end) == 2)
			inside = start <= (uintptr_t)p && (uintptr_t)p < end;
		found |= inside && !strncmp(line, "VmFlags", 7) && strstr(line, flag);
	}
	fclose(smaps);
	return found;
}

/* Before Linux 6.15 a prepare can't see such guards, so it gets those of mprotect. */
static void guard(char *p, long pages)
{
	must(guards ? !madvise(p, pages * PAGE, GUARD_INSTALL) : !madvise(p, pages * PAGE, MADV_DONTNEED) && !mprotect(p, pages * PAGE, PROT_NONE));
}

static void make(void)
{
	char *file = mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE, open("/proc/self/exe", O_RDONLY), 0);

	guards = !madvise(file, PAGE, GUARD_INSTALL);
	must(!munmap(file, PAGE));

	sparse = map(size, MAP_PRIVATE | MAP_NORESERVE);
	madvise(sparse, size, MADV_NOHUGEPAGE);
	for (long i = 0; i < SCATTERED; i++)
		fill(sparse, 1, 2 * i, 1);
	fill(sparse, 1, size / PAGE - 1, 1);

	must((reserved = mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)) != MAP_FAILED);
	must(!mprotect(reserved + size / 2, 2 * PAGE, PROT_READ | PROT_WRITE));
	fill(reserved + size / 2, 2, 0, 2);
	must(!mprotect(reserved + size / 2, PAGE, PROT_NONE));

	fill(fenced = map(1024 * PAGE, MAP_PRIVATE), 3, 0, 1024);
	guard(fenced, 1);
	guard(fenced + 700 * PAGE, 2);
	untouched = map(4 * PAGE, MAP_PRIVATE | MAP_NORESERVE);
	guard(untouched + PAGE, 1);

	fill(advised = map(PAGE, MAP_PRIVATE), 4, 0, 1);
	must(!madvise(advised, PAGE, MADV_RANDOM));
	fill(sealed = map(PAGE, MAP_PRIVATE), 5, 0, 1);
	if (syscall(MSEAL, sealed, PAGE, 0))
		sealed = NULL;
}

static void check(void)
{
	for (long i = 0; i < SCATTERED; i++)
		must(holds(sparse, 1, 2 * i, 1) && holds(sparse, 0, 2 * i + 1, 1));
	must(holds(sparse, 1, size / PAGE - 1, 1) && holds(sparse, 0, size / PAGE / 2, 1));
	must(faults(reserved) && faults(reserved + size / 2) && holds(reserved + size / 2, 2, 1, 1));

	/* A run of writes makes the engine work ahead, up to the guard. */
	for (long i = 1; i < 700; i++)
		__atomic_fetch_or(fenced + i * PAGE, 1, __ATOMIC_SEQ_CST);
	must(faults(fenced) && faults(fenced + 700 * PAGE) && faults(fenced + 701 * PAGE));
	must(holds(fenced, 3, 1, 699) && holds(fenced, 3, 702, 322));
	must(!faults(untouched) && faults(untouched + PAGE) && !faults(untouched + 2 * PAGE));

	must(has_flag(advised, " rr") && holds(advised, 4, 0, 1));
	must(!sealed || (munmap(sealed, PAGE) < 0 && holds(sealed, 5, 0, 1)));
}

static void use(void)
{
	must(guards ? !madvise(fenced, 1024 * PAGE, GUARD_REMOVE) : !mprotect(fenced, 1024 * PAGE, PROT_READ));
	must(holds(fenced, 0, 0, 1) && holds(fenced, 3, 1, 699) && holds(fenced, 0, 700, 2));
	must(!mprotect(reserved + size / 2 - PAGE, 2 * PAGE, PROT_READ | PROT_WRITE));
	must(holds(reserved + size / 2 - PAGE, 0, 0, 1) && holds(reserved + size / 2, 2, 0, 2));
	fill(sparse, 6, size / PAGE / 3, 2);
	must(holds(sparse, 6, size / PAGE / 3, 2) && !munmap(sparse, size));
}

int main(int argc, char **argv)
{
	size = atol(argv[1]) << 40;
	signal(SIGSEGV, recover);
	make();
	while (next_command()) {
		if (is("check"))
			check();
		else
			use();
		puts("ok");
	}
}
