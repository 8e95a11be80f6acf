/*
 * lingers: has what could outlast it, or keep it from ending.
 *
 *	relock	unmap a file that is locked through its mapping, and lock it again
 *	idle	do nothing
 *
 * Its robust list leads to a page that it never touches again.
 */
#include "../../integration/testdata/subject.h"

#include <linux/futex.h>
#include <sys/file.h>
#include <sys/syscall.h>

static int open_locked(void)
{
	int fd = open("/tmp/lock", O_RDWR | O_CREAT, 0600);

	must(fd >= 0 && !flock(fd, LOCK_EX));
	return fd;
}

int main(void)
{
	struct robust_list_head *head = (void *)((char *)map(2048 * PAGE, MAP_PRIVATE) + 1024 * PAGE);
	int fd = open_locked();
	void *file;

	must(!ftruncate(fd, PAGE));
	file = mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE, fd, 0);
	must(file != MAP_FAILED);
	head->list.next = &head->list;
	must(!syscall(SYS_set_robust_list, head, sizeof(*head)));

	while (next_command()) {
		if (is("relock")) {
			must(!munmap(file, PAGE) && !close(fd));
			open_locked();
		}
		puts("ok");
	}
}
