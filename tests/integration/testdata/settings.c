/*
 * settings: two threads and a subprocess, each with settings of its own. "check"
 * answers "ok" if all have what they had at first, and "orphan" if a subreaper
 * and a parent-death signal do their work.
 */
#include "subject.h"

#include <sched.h>
#include <semaphore.h>
#include <sys/personality.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

/* Those that the headers of Linux 6.1 lack. There they fail, in parent and child alike. */
enum { SET_MDWE = 65, GET_MDWE, SET_MEMORY_MERGE, GET_MEMORY_MERGE };

#define SIZE 512

static sem_t asked, answered;
static int orders[2], answers[2];

static long number_in(const char *path)
{
	char text[32] = "";
	int fd = open(path, O_RDONLY);

	must(read(fd, text, sizeof(text) - 1) > 0 && !close(fd));
	return strtol(text, NULL, 16);
}

static void put(const char *path, const char *text)
{
	int fd = open(path, O_WRONLY);

	must(write(fd, text, strlen(text)) > 0 && !close(fd));
}

static int get(int option, long which)
{
	return prctl(option, which, 0L, 0L, 0L);
}

static int get_through(int option)
{
	int value;

	must(!prctl(option, &value));
	return value;
}

/* Takes note on the first call of each thread, and compares on the others. */
static void check(void)
{
	static __thread char first[SIZE];
	char text[SIZE];
	cpu_set_t cpus;

	must(!sched_getaffinity(0, sizeof(cpus), &cpus));
	snprintf(text, SIZE, "personality %x nice %d policy %x io %lx cpus %d slack %d securebits %x death %d tsc %d "
		 "speculation %d %d nnp %d subreaper %d thp %d mdwe %d ksm %d oom %lx core %lx membarrier %ld",
		 personality(-1), getpriority(PRIO_PROCESS, 0), sched_getscheduler(0), syscall(SYS_ioprio_get, 1, 0),
		 CPU_COUNT(&cpus), get(PR_GET_TIMERSLACK, 0), get(PR_GET_SECUREBITS, 0), get_through(PR_GET_PDEATHSIG),
		 get_through(PR_GET_TSC), get(PR_GET_SPECULATION_CTRL, 0), get(PR_GET_SPECULATION_CTRL, 1),
		 get(PR_GET_NO_NEW_PRIVS, 0), get_through(PR_GET_CHILD_SUBREAPER), get(PR_GET_THP_DISABLE, 0),
		 get(GET_MDWE, 0), get(GET_MEMORY_MERGE, 0), number_in("/proc/self/oom_score_adj"),
		 number_in("/proc/self/coredump_filter"), syscall(SYS_membarrier, 1 << 3, 0, 0));
	if (!*first)
		strcpy(first, text);
	if (strcmp(first, text)) {
		printf("was %s; is %s\n", first, text);
		exit(1);
	}
}

static void *second(void *unused)
{
	cpu_set_t one;

	CPU_ZERO(&one);
	CPU_SET(sched_getcpu(), &one);
	must(!sched_setaffinity(0, sizeof(one), &one) && !setpriority(PRIO_PROCESS, 0, 19));
	must(!sched_setscheduler(0, SCHED_BATCH | SCHED_RESET_ON_FORK, &(struct sched_param){ 0 }));
	must(!prctl(PR_SET_TSC, PR_TSC_SIGSEGV) && !prctl(PR_SET_KEEPCAPS, 1L) && !prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L));
	/* The machine may not leave these to threads. */
	prctl(PR_SET_SPECULATION_CTRL, PR_SPEC_STORE_BYPASS, PR_SPEC_FORCE_DISABLE, 0L, 0L);
	prctl(PR_SET_SPECULATION_CTRL, PR_SPEC_INDIRECT_BRANCH, PR_SPEC_DISABLE, 0L, 0L);
	do {
		check();
		must(!sem_post(&answered));
	} while (!sem_wait(&asked));
	return NULL;
}

/* A subreaper, its child, which ends at an order, and a grandchild that follows it. */
static void reaper(void)
{
	int status, statuses = 0;
	char order;

	must(!prctl(PR_SET_CHILD_SUBREAPER, 1L));
	if (!fork()) {
		put("/proc/self/oom_score_adj", "900");
		check();
		if (!fork()) {
			must(!prctl(PR_SET_PDEATHSIG, SIGUSR1) && write(answers[1], "", 1) == 1);
			pause();
		}
		while (read(orders[0], &order, 1) == 1 && order == 'c') {
			check();
			must(write(answers[1], "", 1) == 1);
		}
		exit(0);
	}
	/* Their shadows may come too, if a seed is still being drained. */
	while (wait(&status) > 0)
		statuses += status;
	must(statuses == SIGUSR1);
	exit(0);
}

int main(void)
{
	pthread_t thread;
	int status;
	char byte;

	must(!sem_init(&asked, 0, 0) && !sem_init(&answered, 0, 0) && !pipe(orders) && !pipe(answers));
	if (!fork())
		reaper();
	must(read(answers[0], &byte, 1) == 1);

	put("/proc/self/oom_score_adj", "700");
	put("/proc/self/coredump_filter", "7");
	must(!prctl(PR_SET_THP_DISABLE, 1L, 0L, 0L, 0L) && !syscall(SYS_membarrier, 1 << 4, 0, 0));
	prctl(SET_MDWE, 3L, 0L, 0L, 0L);
	prctl(SET_MEMORY_MERGE, 1L, 0L, 0L, 0L);
	must(!pthread_create(&thread, NULL, second, NULL) && !sem_wait(&answered));

	must(personality(ADDR_NO_RANDOMIZE) >= 0 && !prctl(PR_SET_TIMERSLACK, 1234L));
	must(!setpriority(PRIO_PROCESS, 0, -3) && !syscall(SYS_ioprio_set, 1, 0, 2 << 13 | 6));
	must(!prctl(PR_SET_SECUREBITS, 0xc3L)); /* No root, no ambient capabilities, and their locks. */
	check();
	while (next_command()) {
		if (is("check")) {
			check();
			must(!sem_post(&asked) && !sem_wait(&answered));
			must(write(orders[1], "c", 1) == 1 && read(answers[0], &byte, 1) == 1);
		} else {
			must(write(orders[1], "e", 1) == 1 && wait(&status) > 0 && !status);
		}
		puts("ok");
	}
}
