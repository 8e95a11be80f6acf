/*
 * sleepers SECONDS: a thread in each kind of timed wait. "join" answers "ok" if
 * each has timed out, and none before its time.
 */
#include "subject.h"

#include <linux/futex.h>
#include <poll.h>
#include <sys/select.h>
#include <sys/syscall.h>

#define KINDS 6

static long seconds;
static int started;

static void *sleep_in(void *kind)
{
	struct timespec timeout = { seconds };
	double began = now();
	sigset_t none;
	int word = 0;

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
