/*
 * sleepers SECONDS: a thread in each kind of timed wait. "join" answers "ok" if
 * each has timed out, and none before its time.
 */
#include "subject.h"

#include <linux/futex.h>
#include <mqueue.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/sem.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#define KINDS 14

static long seconds;
static int started;

static struct timespec *deadline(clockid_t clock, struct timespec *t)
{
	must(!clock_gettime(clock, t));
	t->tv_sec += seconds;
	return t;
}

static void *sleep_in(void *kind)
{
	struct timespec timeout = { seconds };
	double began = now();
	sigset_t none;
	int word = 0, pair[2];

	sigemptyset(&none);
	__atomic_add_fetch(&started, 1, __ATOMIC_SEQ_CST);
	switch ((long)kind) {
	case 0:
		must(!syscall(SYS_nanosleep, &timeout, NULL));
		break;
	case 1:
		must(!clock_nanosleep(CLOCK_MONOTONIC, 0, &timeout, NULL));
		break;
	case 2:
		must(!poll(NULL, 0, seconds * 1000));
		break;
	case 3:
		must(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, &timeout) < 0 && errno == ETIMEDOUT);
		break;
	case 4:
		must(!pselect(0, NULL, NULL, NULL, &timeout, &none));
		break;
	case 5:
		must(sigtimedwait(&none, NULL, &timeout) < 0 && errno == EAGAIN);
		break;
	case 6:
		must(!clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, deadline(CLOCK_MONOTONIC, &timeout), NULL));
		break;
	case 7:
		must(syscall(SYS_futex, &word, FUTEX_WAIT_BITSET_PRIVATE, 0, deadline(CLOCK_MONOTONIC, &timeout), NULL, 1) < 0 && errno == ETIMEDOUT);
		break;
	case 8:
		word = getpid();
		must(syscall(SYS_futex, &word, FUTEX_LOCK_PI_PRIVATE, 0, deadline(CLOCK_REALTIME, &timeout)) < 0 && errno == ETIMEDOUT);
		break;
	case 9:
		must(!epoll_wait(epoll_create1(0), &(struct epoll_event){ 0 }, 1, seconds * 1000));
		break;
	case 10:
		must(!ppoll(NULL, 0, &timeout, &none));
		break;
	case 11:
		must(semtimedop(semget(IPC_PRIVATE, 1, 0600), &(struct sembuf){ 0, -1 }, 1, &timeout) < 0 && errno == EAGAIN);
		break;
	case 12:
		word = mq_open("/q", O_CREAT | O_RDWR, 0600, &(struct mq_attr){ .mq_maxmsg = 1, .mq_msgsize = 1 });
		must(mq_timedreceive(word, (char *)pair, 1, NULL, deadline(CLOCK_REALTIME, &timeout)) < 0 && errno == ETIMEDOUT);
		break;
	case 13:
		must(!socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
		/* This timeout is in ticks, and may end within the last. */
		must(!setsockopt(pair[0], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){ seconds, 20000 }, sizeof(struct timeval)));
		must(read(pair[0], &word, 1) < 0 && errno == EAGAIN);
	}
	must(now() - began >= seconds);
	return NULL;
}

int main(int argc, char **argv)
{
	pthread_t threads[KINDS];

	seconds = atol(argv[1]);
	for (long i = 0; i < KINDS; i++)
		must(!pthread_create(&threads[i], NULL, sleep_in, (void *)i));
	while (__atomic_load_n(&started, __ATOMIC_SEQ_CST) < KINDS)
		sched_yield();
	while (next_command()) {
		for (int i = 0; i < KINDS; i++)
			must(!pthread_join(threads[i], NULL));
		puts("ok");
	}
}
