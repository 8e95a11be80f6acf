/*
 * timers: POSIX timers of each kind. "check" answers "ok" if they are as they
 * were made, and "fire" if each then signals whom it should.
 */
#include "subject.h"

#include <semaphore.h>
#include <sys/syscall.h>

#define LONG 100000

static int wall, idle, expired, ticking, silent, process_cpu, thread_cpu, tid;
static sem_t made, go;

static int make(clockid_t clock, int notify, int signal, long value, long nanoseconds, long seconds)
{
	struct sigevent event = { .sigev_notify = notify, .sigev_signo = signal, .sigev_value.sival_ptr = (void *)value, ._sigev_un._tid = tid };
	struct itimerspec setting = { { seconds }, { seconds, nanoseconds } };
	int id;

	must(!syscall(SYS_timer_create, clock, &event, &id) && !syscall(SYS_timer_settime, id, 0, &setting, NULL));
	return id;
}

static void set(int id, long first, long interval)
{
	must(!syscall(SYS_timer_settime, id, 0, &(struct itimerspec){ { 0, interval }, { 0, first } }, NULL));
}

static long left(int id)
{
	struct itimerspec setting;

	must(!syscall(SYS_timer_gettime, id, &setting));
	must(setting.it_interval.tv_sec == (setting.it_value.tv_sec ? LONG : 0));
	return setting.it_value.tv_sec * 1000000000 + setting.it_value.tv_nsec;
}

/* Spins, so that CPU time passes. */
static void await(int signal, int id, long value)
{
	siginfo_t info;
	sigset_t one;

	sigemptyset(&one);
	sigaddset(&one, signal);
	while (sigtimedwait(&one, &info, &(struct timespec){ 0 }) < 0)
		;
	must(info.si_code == SI_TIMER && info.si_timerid == id && info.si_value.sival_ptr == (void *)value);
}

static void *second(void *unused)
{
	tid = gettid();
	thread_cpu = make(CLOCK_THREAD_CPUTIME_ID, SIGEV_THREAD_ID, SIGRTMIN + 4, 5, 0, LONG);
	must(!sem_post(&made) && !sem_wait(&go));
	must(left(thread_cpu) > left(thread_cpu));
	set(thread_cpu, 1000000, 0);
	await(SIGRTMIN + 4, thread_cpu, 5);
	return NULL;
}

int main(void)
{
	pthread_t thread;
	sigset_t signals;

	sigfillset(&signals);
	must(!sigprocmask(SIG_SETMASK, &signals, NULL) && !sem_init(&made, 0, 0) && !sem_init(&go, 0, 0));
	for (int i = 0; i < 40; i++)
		must(!syscall(SYS_timer_delete, make(CLOCK_MONOTONIC, SIGEV_NONE, 0, 0, 0, 0)));
	wall = make(CLOCK_REALTIME, SIGEV_SIGNAL, SIGRTMIN, 0x1122334455667788, 0, LONG);
	idle = make(CLOCK_BOOTTIME, SIGEV_SIGNAL, SIGUSR1, 1, 0, 0);
	must(!syscall(SYS_timer_delete, make(CLOCK_MONOTONIC, SIGEV_NONE, 0, 0, 0, 0)));
	expired = make(CLOCK_MONOTONIC, SIGEV_SIGNAL, SIGRTMIN + 1, 2, 1, 0);
	ticking = make(CLOCK_MONOTONIC, SIGEV_SIGNAL, SIGRTMIN + 2, 3, 0, 0);
	silent = make(CLOCK_MONOTONIC, SIGEV_NONE, 0, 0, 0, LONG);
	process_cpu = make(CLOCK_PROCESS_CPUTIME_ID, SIGEV_SIGNAL, SIGRTMIN + 3, 4, 0, LONG);
	set(ticking, 1000000, 1000000);
	must(!pthread_create(&thread, NULL, second, NULL) && !sem_wait(&made));
	do
		must(!sigpending(&signals));
	while (!sigismember(&signals, SIGRTMIN + 1));

	while (next_command()) {
		if (is("check")) {
			int running[] = { wall, silent, process_cpu, thread_cpu };

			for (int i = 0; i < 4; i++)
				must(left(running[i]) / 1000000000 > LONG - 1000 && left(running[i]) / 1000000000 < LONG);
			must(!left(idle) && !left(expired) && syscall(SYS_timer_getoverrun, idle + 1) < 0);
			for (int i = 0; i < 3; i++)
				await(SIGRTMIN + 2, ticking, 3);
		} else {
			await(SIGRTMIN + 1, expired, 2);
			must(!sigpending(&signals) && !sigismember(&signals, SIGRTMIN + 1));
			set(wall, 1, 0);
			await(SIGRTMIN, wall, 0x1122334455667788);
			set(idle, 1, 0);
			await(SIGUSR1, idle, 1);
			set(process_cpu, 1000000, 0);
			await(SIGRTMIN + 3, process_cpu, 4);
			must(!sem_post(&go) && !pthread_join(thread, NULL));
			must(make(CLOCK_MONOTONIC, SIGEV_NONE, 0, 0, 0, 0) == thread_cpu + 1);
		}
		puts("ok");
	}
}
