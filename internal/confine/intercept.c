/*
 * This is C because libcontainer loads its filter by a raw system call. While
 * that waits, Go's collector can't finish stopping the world, and a goroutine
 * that it had stopped would never answer.
 */
#include <errno.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stddef.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "intercept.h"

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define IF_EQUAL(k, yes, no) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, k, yes, no)
#define RETURN(action) BPF_STMT(BPF_RET | BPF_K, action)

static struct sock_filter loads[] = {
	LOAD(nr),
	IF_EQUAL(SYS_prctl, 0, 2),
	LOAD(args[0]),
	IF_EQUAL(PR_SET_SECCOMP, 3, 4),
	IF_EQUAL(SYS_seccomp, 0, 3),
	LOAD(args[0]),
	IF_EQUAL(SECCOMP_SET_MODE_FILTER, 0, 1),
	RETURN(SECCOMP_RET_USER_NOTIF),
	RETURN(SECCOMP_RET_ALLOW),
};

/* No seccomp mode has this number: it tells the server to end. */
#define MODE_END 0x72756e6d

static void *serve(void *arg)
{
	struct intercept *in = arg;

	for (;;) {
		struct seccomp_notif call = { 0 };
		struct seccomp_notif_resp reply = { 0 };
		const struct sock_fprog *prog;

		if (ioctl(in->listener, SECCOMP_IOCTL_NOTIF_RECV, &call) < 0) {
			if (errno == EINTR || errno == ENOENT)
				continue;
			break;
		}
		if (call.data.nr == SYS_prctl && call.data.args[1] == MODE_END)
			break;

		reply.id = call.id;
		prog = (const struct sock_fprog *)call.data.args[2];
		if (!prog) {
			/* libseccomp is asking which flags the kernel knows. */
			reply.flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE;
		} else if (prog->len > BPF_MAXINSNS) {
			reply.error = -EINVAL;
		} else {
			in->flags = call.data.nr == SYS_seccomp ? call.data.args[1] : 0;
			in->len = prog->len;
			memcpy(in->filter, prog->filter, prog->len * sizeof(*prog->filter));
		}
		/* If a signal took the call back, it comes again. */
		ioctl(in->listener, SECCOMP_IOCTL_NOTIF_SEND, &reply);
	}
	/* This fails the call that is waiting, and any later one. */
	close(in->listener);
	return NULL;
}

int runm_intercept_begin(struct intercept *in)
{
	struct sock_fprog prog = { sizeof(loads) / sizeof(*loads), loads };
	sigset_t all, old;
	int err;

	if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) < 0)
		return errno;
	in->listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER, &prog);
	if (in->listener < 0)
		return errno;

	/* Go's signals are for Go's threads. */
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &old);
	err = pthread_create(&in->server, NULL, serve, in);
	pthread_sigmask(SIG_SETMASK, &old, NULL);
	if (err)
		close(in->listener);
	return err;
}

void runm_intercept_end(struct intercept *in)
{
	prctl(PR_SET_SECCOMP, MODE_END, 0, 0, 0);
	pthread_join(in->server, NULL);
}
