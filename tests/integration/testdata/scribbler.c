/*
 * Keeps a count in its memory and in large files, which it writes through
 * mappings, and ends if they ever differ.
 */
#include "subject.h"

#include <poll.h>

#define PAGES 512

static long *map_file(const char *dir, const char *name, int flags)
{
	char path[64];
	long *p;
	int fd;

	snprintf(path, sizeof(path), "%s/%s", dir, name);
	must((fd = open(path, O_RDWR | flags, 0600)) >= 0);
	must(!flags || !ftruncate(fd, PAGES * PAGE));
	must((p = mmap(NULL, PAGES * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0)) != MAP_FAILED);
	close(fd);
	if (flags) {
		fill(p, 1, 0, PAGES);
		*p = 0;
	}
	return p;
}

static void advance(volatile long *p, long count)
{
	must(*p == count);
	*p = count + 1;
}

int main(void)
{
	const char *dirs[] = { "", "/tmp" };
	struct pollfd input = { .events = POLLIN };
	long *kept[2], *p;

	for (int i = 0; i < 2; i++) {
		kept[i] = map_file(dirs[i], "kept", O_CREAT);
		munmap(map_file(dirs[i], "visited", O_CREAT), PAGES * PAGE);
		munmap(map_file(dirs[i], "quiet", O_CREAT), PAGES * PAGE);
	}
	setlinebuf(stdout);
	puts("ready");
	for (long count = 0;; count++) {
		int asked = poll(&input, 1, 1) > 0;

		for (int i = 0; i < 2; i++) {
			advance(kept[i], count);
			advance(p = map_file(dirs[i], "visited", 0), count);
			munmap(p, PAGES * PAGE);
		}
		if (!asked)
			continue;
		if (read(0, command, sizeof(command)) <= 0)
			return 0;
		for (int i = 0; i < 2; i++)
			must(holds(map_file(dirs[i], "quiet", 0), 1, 1, PAGES - 1));
		puts("ok");
	}
}
