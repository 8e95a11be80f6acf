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
#include <sys/file.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "warden.h"

#define STAND_IN_MS 60000
#define STAND_IN_TRIES 5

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

/* Takes the post for a pid, and gives up any that an earlier warden of this daemon had. */
int warden_post(int posts, long generation, int pid)
{
	struct flock post = { .l_type = F_WRLCK, .l_start = generation << 32 | pid, .l_len = 1 };
	struct flock below = { .l_type = F_UNLCK, .l_len = post.l_start };
	struct flock above = { .l_type = F_UNLCK, .l_start = post.l_start + 1 };

	return fcntl(posts, F_SETLK, &post) || fcntl(posts, F_SETLK, &below) || fcntl(posts, F_SETLK, &above);
}

/* A lock that is asked about as an open file's conflicts even with the table's own. */
static int has_post(const struct warden *w)
{
	struct flock post = { .l_type = F_WRLCK, .l_start = w->generation << 32 | getpid(), .l_len = 1 };

	return !fcntl(w->posts, F_OFD_GETLK, &post) && post.l_type != F_UNLCK;
}

static void become_stand_in(const struct warden *w)
{
	int log = open(w->log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
	sigset_t none;

	dup2(open("/dev/null", O_RDONLY | O_CLOEXEC), 0);
	dup2(log, 1);
	dup2(log, 2);
	put(AT_FDCWD, "/proc/self/oom_score_adj", 0, w->oom_score);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	execve(w->stand_in[0], w->stand_in, environ);
	_exit(1);
}

/* Returns the wait status of a stand-in, or -1. One that takes over kills the warden first. */
static int run_stand_in(const struct warden *w)
{
	struct pollfd p = { .events = POLLIN };
	int status = -1, pid;

	pid = syscall(SYS_clone, CLONE_PIDFD | SIGCHLD, NULL, &p.fd, NULL, 0);
	if (!pid)
		become_stand_in(w);
	if (pid < 0)
		return -1;
	if (poll(&p, 1, STAND_IN_MS) <= 0)
		kill(pid, SIGKILL);
	waitpid(pid, &status, 0);
	close(p.fd);
	return status;
}

/* Returns once there is no hope of one. A stand-in exits with 0 if another daemon is at work. */
static void await_heir(const struct warden *w)
{
	for (int failures = 0; w->stand_in[0] && failures < STAND_IN_TRIES; poll(NULL, 0, 100))
		failures += run_stand_in(w) != 0;
}

static void watch(const struct warden *w)
{
	const struct ward *ward, *end = w->wards + w->slots;

	await_exit(w->daemon);
	if (!*w->on_duty && !has_post(w))
		return; /* The last warden still answers for them. */
	warden_post(w->posts, w->generation, getpid());
	await_heir(w);

	flock(open(w->lock, O_RDONLY | O_CLOEXEC), LOCK_EX);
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
