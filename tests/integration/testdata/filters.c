/*
 * filters [root|strict]: seccomp filters of the program's own, some for all threads and
 * one for the second alone. They kill it for the calls that a prepare or a fork
 * might make in its name. "check" answers "ok" if each thread has its own, and
 * "more" if one can be added to all. With root, it loads them by its
 * CAP_SYS_ADMIN, and one thread gives that up. With strict, it only echoes.
 */
#include "subject.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <semaphore.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

static sem_t asked, answered;
static pid_t second_id;

static void load(int call, unsigned action, int flags)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, action),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};

	must(!syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &(struct sock_fprog){ 4, code }));
}

static int fails(int call)
{
	return syscall(call) < 0 ? errno : 0;
}

static void *sleeper(void *unused)
{
	must(!sem_post(&answered));
	for (;;)
		must(!poll(NULL, 0, 1000000));
}

static void *second(void *unused)
{
	second_id = gettid();
	must(!sem_post(&answered) && !sem_wait(&asked));
	load(SYS_getgid, SECCOMP_RET_ERRNO | 3, 0);
	must(!sem_post(&answered));
	while (!sem_wait(&asked) && is("check")) {
		must(fails(SYS_getppid) == 2 && fails(SYS_getgid) == 3);
		must(!sem_post(&answered));
	}
	return NULL;
}

static void echo_strictly(void)
{
	char byte;

	must(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) && write(1, "ready\n", 6) == 6);
	while (read(0, &byte, 1) == 1 && write(1, &byte, 1) == 1)
		;
	syscall(SYS_exit, 0);
}

int main(int argc, char **argv)
{
	int deadly[] = { SYS_restart_syscall, SYS_prctl, SYS_sigaltstack, SYS_getitimer, SYS_capset, SYS_close, SYS_close_range, SYS_rseq, SYS_wait4 };
	pthread_t threads[2];

	if (argc > 1 && !strcmp(argv[1], "strict"))
		echo_strictly();
	must(!sem_init(&asked, 0, 0) && !sem_init(&answered, 0, 0));
	must(argc > 1 || !prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
	/* Of two errors, the newer filter's wins. */
	load(SYS_getppid, SECCOMP_RET_ERRNO | 1, 0);
	load(SYS_getppid, SECCOMP_RET_ERRNO | 2, SECCOMP_FILTER_FLAG_LOG);
	must(!pthread_create(&threads[0], NULL, sleeper, NULL) && !sem_wait(&answered));
	must(!pthread_create(&threads[1], NULL, second, NULL) && !sem_wait(&answered));
	for (int i = 0; i < sizeof(deadly) / sizeof(*deadly); i++)
		load(deadly[i], SECCOMP_RET_KILL_PROCESS, SECCOMP_FILTER_FLAG_TSYNC);
	must(!sem_post(&asked) && !sem_wait(&answered));
	must(argc == 1 || !syscall(SYS_setuid, 1000));
	while (next_command()) {
		if (is("check")) {
			must(fails(SYS_getppid) == 2 && !fails(SYS_getgid));
			must(!sem_post(&asked) && !sem_wait(&answered));
		} else {
			must(!sem_post(&asked) && !pthread_join(threads[1], NULL));
			/* The kernel counts a thread for a moment after it is joined. */
			while (!tgkill(getpid(), second_id, 0))
				sched_yield();
			load(SYS_getegid, SECCOMP_RET_ERRNO | 4, SECCOMP_FILTER_FLAG_TSYNC);
		}
		puts("ok");
	}
}
