/*
 * waiters: a thread in each kind of wait that has no timeout. "check" answers "ok"
 * once all are asleep in it, and "wake" if each then ends as it should. A wait that
 * ends before that ends the program.
 */
#include "subject.h"

#include <linux/futex.h>
#include <mqueue.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/msg.h>
#include <sys/select.h>
#include <sys/sem.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/un.h>

#define WAKE SIGUSR1

static const int calls[] = {
	SYS_read, SYS_readv, SYS_write, SYS_accept, SYS_accept4, SYS_recvfrom, SYS_recvmsg,
	SYS_poll, SYS_ppoll, SYS_select, SYS_pselect6, SYS_epoll_wait, SYS_epoll_pwait, SYS_epoll_pwait2,
	SYS_pause, SYS_rt_sigsuspend, SYS_rt_sigtimedwait, SYS_wait4, SYS_waitid,
	SYS_msgrcv, SYS_msgsnd, SYS_semop, SYS_mq_timedreceive, SYS_mq_timedsend,
	SYS_futex, SYS_futex, SYS_futex, SYS_futex_waitv,
};
#define KINDS (sizeof(calls) / sizeof(*calls))

static const struct sockaddr_un address = { AF_UNIX, "\0waiters" };
static int tids[KINDS], woken, futexes;
static int empty[2], full[2], level[2], pair[2], event, listener, epoll, queues[2], set, mqs[2], children[2];
static int word, lock;
static char block[8192];
static __thread int handled;

static void handle(int signal)
{
	handled++;
}

static int wait_on_futex(void)
{
	switch (__atomic_fetch_add(&futexes, 1, __ATOMIC_SEQ_CST)) {
	case 0:
		return !syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, NULL);
	case 1:
		return !syscall(SYS_futex, &word, FUTEX_WAIT_BITSET_PRIVATE, 0, NULL, NULL, 1);
	}
	return !syscall(SYS_futex, &lock, FUTEX_LOCK_PI_PRIVATE, 0, NULL) && (lock & FUTEX_TID_MASK) == gettid();
}

/* Reports whether the call ended as wake means it to. */
static int wait_in(int call)
{
	struct pollfd polled = { level[0], POLLIN };
	struct iovec vector = { &(uint64_t){ 0 }, 8 };
	struct epoll_event ready;
	long message[2] = { 1 };
	sigset_t none, wake;
	siginfo_t info;
	fd_set fds;

	sigemptyset(&none);
	sigemptyset(&wake);
	sigaddset(&wake, WAKE);
	FD_ZERO(&fds);
	FD_SET(level[0], &fds);
	switch (call) {
	case SYS_read:
		return read(empty[0], message, 8) == 1;
	case SYS_readv:
		return readv(event, &vector, 1) == 8;
	case SYS_write:
		return write(full[1], "", 1) == 1;
	case SYS_accept:
	case SYS_accept4:
		return syscall(call, listener, NULL, NULL, 0) >= 0;
	case SYS_recvfrom:
		return recv(pair[0], message, 8, 0) == 1;
	case SYS_recvmsg:
		return recvmsg(pair[1], &(struct msghdr){ .msg_iov = &vector, .msg_iovlen = 1 }, 0) == 1;
	case SYS_poll:
		return poll(&polled, 1, -1) == 1;
	case SYS_ppoll:
		return ppoll(&polled, 1, NULL, &none) == 1;
	case SYS_select:
		return syscall(call, level[0] + 1, &fds, NULL, NULL, NULL) == 1;
	case SYS_pselect6:
		return pselect(level[0] + 1, &fds, NULL, NULL, NULL, &none) == 1;
	case SYS_epoll_wait:
	case SYS_epoll_pwait:
		return syscall(call, epoll, &ready, 1, -1, &none, 8) == 1;
	case SYS_epoll_pwait2:
		return syscall(call, epoll, &ready, 1, NULL, &none, 8) == 1;
	case SYS_pause:
		return !pthread_sigmask(SIG_UNBLOCK, &wake, NULL) && pause() < 0 && handled == 1 && !pthread_sigmask(SIG_BLOCK, &wake, NULL);
	case SYS_rt_sigsuspend:
		return sigsuspend(&none) < 0 && handled == 1;
	case SYS_rt_sigtimedwait:
		return sigwaitinfo(&wake, &info) == WAKE && !handled;
	case SYS_wait4:
		return waitpid(children[0], NULL, 0) == children[0];
	case SYS_waitid:
		return !waitid(P_PID, children[1], &info, WEXITED);
	case SYS_msgrcv:
		return msgrcv(queues[0], message, 8, 0, 0) == 1;
	case SYS_msgsnd:
		return !msgsnd(queues[1], message, 1, 0);
	case SYS_semop:
		return !syscall(call, set, &(struct sembuf){ 0, -1 }, 1);
	case SYS_mq_timedreceive:
		return mq_receive(mqs[0], (char *)message, 8, NULL) == 1;
	case SYS_mq_timedsend:
		return !mq_send(mqs[1], "", 1, 0);
	case SYS_futex_waitv:
		return !syscall(call, &(struct futex_waitv){ 0, (uintptr_t)&word, FUTEX_32 | FUTEX_PRIVATE_FLAG }, 1, 0, NULL, 0);
	}
	return wait_on_futex();
}

static void *waiter(void *kind)
{
	int call = calls[(long)kind], ended;
	sigset_t mask;

	__atomic_store_n(&tids[(long)kind], gettid(), __ATOMIC_SEQ_CST);
	ended = wait_in(call);
	/* A call that swaps the mask must have put this one back. */
	if (!ended || !__atomic_load_n(&woken, __ATOMIC_SEQ_CST) || pthread_sigmask(SIG_BLOCK, NULL, &mask) || !sigismember(&mask, WAKE)) {
		printf("call %d ended wrongly: %s\n", call, strerror(errno));
		exit(1);
	}
	return NULL;
}

static void make(void)
{
	struct mq_attr one = { .mq_maxmsg = 1, .mq_msgsize = 8 };
	struct msqid_ds limits;

	must(!pipe(empty) && !pipe(full) && !pipe(level) && !socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
	for (int i = 0; i < 2; i++)
		if (!(children[i] = fork()))
			exit(poll(&(struct pollfd){ level[0], POLLIN }, 1, -1));
	must(fcntl(full[1], F_SETPIPE_SZ, PAGE) == PAGE && write(full[1], block, PAGE) == PAGE);
	must((event = eventfd(0, 0)) >= 0 && (listener = socket(AF_UNIX, SOCK_STREAM, 0)) >= 0);
	must(!bind(listener, (void *)&address, sizeof(address)) && !listen(listener, 2));
	must((epoll = epoll_create1(0)) >= 0 && !epoll_ctl(epoll, EPOLL_CTL_ADD, level[0], &(struct epoll_event){ EPOLLIN }));
	must((set = semget(IPC_PRIVATE, 1, 0600)) >= 0);
	for (int i = 0; i < 2; i++)
		must((queues[i] = msgget(IPC_PRIVATE, 0600)) >= 0 && (mqs[i] = mq_open(i ? "/full" : "/empty", O_CREAT | O_RDWR, 0600, &one)) >= 0);
	must(!msgctl(queues[1], IPC_STAT, &limits) && (limits.msg_qbytes = 1) && !msgctl(queues[1], IPC_SET, &limits));
	must(!msgsnd(queues[1], (long[]){ 1, 0 }, 1, 0) && !mq_send(mqs[1], "", 1, 0));
	lock = gettid();
}

static int is_asleep(int kind)
{
	char path[64], text[16] = "";
	int fd;

	sprintf(path, "/proc/self/task/%d/syscall", __atomic_load_n(&tids[kind], __ATOMIC_SEQ_CST));
	if ((fd = open(path, O_RDONLY)) < 0)
		return 0;
	must(read(fd, text, sizeof(text) - 1) > 0 && !close(fd));
	return strncmp(text, "running", 7) && (atoi(text) == calls[kind] || atoi(text) == SYS_restart_syscall);
}

static void check(void)
{
	for (int i = 0; i < KINDS; i++)
		while (!is_asleep(i))
			sched_yield();
}

static void wake(void)
{
	__atomic_store_n(&woken, 1, __ATOMIC_SEQ_CST);
	must(write(empty[1], "", 1) == 1 && read(full[0], block, PAGE) == PAGE && write(level[1], "", 1) == 1 && !eventfd_write(event, 1));
	for (int i = 0; i < 2; i++)
		must(!connect(socket(AF_UNIX, SOCK_STREAM, 0), (void *)&address, sizeof(address)) && write(pair[i], "", 1) == 1);
	for (int i = 0; i < KINDS; i++)
		if (calls[i] == SYS_pause || calls[i] == SYS_rt_sigsuspend || calls[i] == SYS_rt_sigtimedwait)
			must(!tgkill(getpid(), tids[i], WAKE));
	must(!msgsnd(queues[0], (long[]){ 1, 0 }, 1, 0) && msgrcv(queues[1], block, 8, 0, 0) == 1 && !semop(set, &(struct sembuf){ 0, 1 }, 1));
	must(!mq_send(mqs[0], "", 1, 0) && mq_receive(mqs[1], block, 8, NULL) == 1);
	/* The end of a prepare stops the main thread alone, so these stay queued. */
	must(syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, KINDS) == 3 && !syscall(SYS_futex, &lock, FUTEX_UNLOCK_PI_PRIVATE));
}

int main(void)
{
	pthread_t threads[KINDS];
	sigset_t blocked;

	sigemptyset(&blocked);
	sigaddset(&blocked, WAKE);
	must(signal(WAKE, handle) != SIG_ERR && !sigprocmask(SIG_BLOCK, &blocked, NULL));
	make();
	for (long i = 0; i < KINDS; i++)
		must(!pthread_create(&threads[i], NULL, waiter, (void *)i));
	check();
	while (next_command()) {
		check();
		if (is("wake")) {
			wake();
			for (int i = 0; i < KINDS; i++)
				must(!pthread_join(threads[i], NULL));
		}
		puts("ok");
	}
}
