/*
 * What a program reads from the kernel without a system call.
 *
 *	clocks	the vDSO's times lie between the kernel's
 *	cpus	on each CPU in turn, each thread's rseq area names that CPU
 */
#include "subject.h"

#include <sched.h>
#include <sys/rseq.h>
#include <sys/syscall.h>

#define THREADS 3

static pthread_barrier_t gate;

static int64_t nanoseconds(clockid_t clock, int by_vdso)
{
	struct timespec t;

	must(!(by_vdso ? clock_gettime(clock, &t) : syscall(SYS_clock_gettime, clock, &t)));
	return t.tv_sec * 1000000000 + t.tv_nsec;
}

static void clocks(void)
{
	clockid_t all[] = { CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_MONOTONIC_RAW, CLOCK_MONOTONIC_COARSE, CLOCK_BOOTTIME };

	for (int i = 0; i < sizeof(all) / sizeof(*all); i++) {
		int64_t before = nanoseconds(all[i], 0), between = nanoseconds(all[i], 1);

		must(before <= between && between <= nanoseconds(all[i], 0));
	}
}

static void cpus(void)
{
	volatile struct rseq *area = __builtin_thread_pointer() + __rseq_offset;
	cpu_set_t allowed, one;

	must(__rseq_size && !sched_getaffinity(0, sizeof(allowed), &allowed));
	for (int cpu = 0; cpu < CPU_SETSIZE; cpu++) {
		if (!CPU_ISSET(cpu, &allowed))
			continue;
		CPU_ZERO(&one);
		CPU_SET(cpu, &one);
		must(!sched_setaffinity(0, sizeof(one), &one) && area->cpu_id == cpu && sched_getcpu() == cpu);
	}
	must(!sched_setaffinity(0, sizeof(allowed), &allowed));
}

static void *work(void *unused)
{
	for (;;) {
		pthread_barrier_wait(&gate);
		cpus();
		pthread_barrier_wait(&gate);
	}
	return NULL;
}

static void cpus_of_all(void)
{
	pthread_barrier_wait(&gate);
	cpus();
	pthread_barrier_wait(&gate);
}

int main(void)
{
	pthread_t thread;

	pthread_barrier_init(&gate, NULL, THREADS + 1);
	for (int i = 0; i < THREADS; i++)
		must(!pthread_create(&thread, NULL, work, NULL));
	clocks();
	cpus_of_all();
	while (next_command()) {
		if (is("clocks"))
			clocks();
		else if (is("cpus"))
			cpus_of_all();
		else
			must(!"a known command");
		puts("ok");
	}
}
