/*
 * The warden is a fork of a Go program, so it makes system calls and nothing
 * else.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "warden.h"

static void await_exit(int pidfd)
{
	struct pollfd p = { .fd = pidfd, .events = POLLIN };

	while (poll(&p, 1, -1) < 0)
		;
}

static void put(int dirfd, const char *path, int flags, const char *text)
{
	int fd = openat(dirfd, path, O_WRONLY | O_CLOEXEC | flags, 0600);

	if (fd < 0)
		return;
	(void)!write(fd, text, strlen(text));
	close(fd);
}

/* Whatever is aimed at the daemon, by name or by session, must miss. */
static void stand_apart(size_t cmdline)
{
	static const char name[] = "runm-warden";

	setsid();
	prctl(PR_SET_NAME, name);
	memset(program_invocation_name, 0, cmdline);
	memcpy(program_invocation_name, name, cmdline < sizeof(name) ? cmdline - 1 : sizeof(name));
	put(AT_FDCWD, "/proc/self/oom_score_adj", 0, "-1000");
}

static void watch(const struct warden *w)
{
	const struct ward *ward, *end = w->wards + w->slots;

	await_exit(w->daemon);
	for (ward = w->wards; ward < end; ward++) {
		if (!ward->pidfd)
			continue;
		put(ward->dirfd, w->file, O_CREAT | O_EXCL, w->reason);
		syscall(SYS_pidfd_send_signal, ward->pidfd, SIGKILL, NULL, 0);
		(void)!write(ward->freezer, "THAWED", 6);
	}
	/* An init ends only after every other process of its namespace. */
	for (ward = w->wards; ward < end; ward++) {
		if (ward->pidfd)
			await_exit(ward->pidfd);
	}
}

/* Returns the warden's pid, or -1 and errno. */
int warden_start(struct warden w)
{
	sigset_t all, old;
	int pid, error;

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &old);
	pid = syscall(SYS_clone, CLONE_FILES | SIGCHLD, NULL, NULL, NULL, 0);
	if (!pid) {
		stand_apart(w.cmdline);
		watch(&w);
		_exit(0);
	}
	error = errno;
	pthread_sigmask(SIG_SETMASK, &old, NULL);
	errno = error;
	return pid;
}
