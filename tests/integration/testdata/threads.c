/*
 * Threads with state of their own, signals, files and pipes. Each command is a
 * test, and answers "ok".
 */
#include "subject.h"

#include <sched.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/time.h>

#define THREADS 6

static pthread_t workers[THREADS], spinner;
static pthread_barrier_t gate;
static __thread long own;
static volatile int spinning, halt, handled, on_alt_stack;
static char alt_stack[65536];
static int ends[2], widow[2], file, twin, log_file;

static void *work(void *index)
{
	int tid = gettid();
	char name[16], name_now[16];
	sigset_t mask;

	own = (long)index;
	snprintf(name, sizeof(name), "worker%ld", own);
	prctl(PR_SET_NAME, name);
	sigemptyset(&mask);
	sigaddset(&mask, SIGRTMIN + own);
	pthread_sigmask(SIG_SETMASK, &mask, NULL);
	must(!pthread_kill(pthread_self(), SIGRTMIN + own));
	pthread_barrier_wait(&gate);

	pthread_barrier_wait(&gate);
	prctl(PR_GET_NAME, name_now);
	must(gettid() == tid && own == (long)index && !strcmp(name, name_now) && sched_getcpu() >= 0);
	pthread_sigmask(SIG_SETMASK, NULL, &mask);
	must(sigismember(&mask, SIGRTMIN + own) && !sigismember(&mask, SIGTERM));
	must(sigtimedwait(&mask, NULL, &(struct timespec){ 0 }) == SIGRTMIN + own);
	return index;
}

/* Keeps values in a vector register and a scratch register while it is forked. */
static void *spin(void *unused)
{
	uint64_t in[4] = { 1, 2, 3, 4 }, out[5];

	must(__builtin_cpu_supports("avx"));
	asm volatile("vmovdqu (%2), %%ymm7; mov $77, %%r11; movl $1, %0\n"
		     "1: pause; cmpl $0, %1; je 1b\n"
		     "vmovdqu %%ymm7, (%3); mov %%r11, 32(%3)"
		     : "=m"(spinning) : "m"(halt), "r"(in), "r"(out) : "xmm7", "r11", "memory", "cc");
	must(!memcmp(in, out, sizeof(in)) && out[4] == 77);
	return NULL;
}

static void on_usr1(int signal)
{
	char here;

	handled++;
	on_alt_stack = &here > alt_stack && &here < alt_stack + sizeof(alt_stack);
}

static void set_up(void)
{
	sigset_t usr2;
	char skipped[3];

	must(!sigaltstack(&(stack_t){ .ss_sp = alt_stack, .ss_size = sizeof(alt_stack) }, NULL));
	must(!sigaction(SIGUSR1, &(struct sigaction){ .sa_handler = on_usr1, .sa_flags = SA_ONSTACK | SA_RESTART }, NULL));
	signal(SIGPIPE, SIG_IGN);
	must(!setitimer(ITIMER_REAL, &(struct itimerval){ { 7 }, { 3000 } }, NULL));

	pthread_barrier_init(&gate, NULL, THREADS + 1);
	for (long i = 0; i < THREADS; i++)
		must(!pthread_create(&workers[i], NULL, work, (void *)i));
	pthread_barrier_wait(&gate);
	must(!pthread_create(&spinner, NULL, spin, NULL));
	while (!spinning)
		sched_yield();
	sigemptyset(&usr2);
	sigaddset(&usr2, SIGUSR2);
	pthread_sigmask(SIG_BLOCK, &usr2, NULL);
	raise(SIGUSR2);

	must(!pipe(ends) && write(ends[1], "buffered", 8) == 8 && !fcntl(ends[0], F_SETFL, O_NONBLOCK));
	must(!pipe(widow) && !close(widow[0]));
	must((file = open("/data/digits", O_RDONLY | O_CLOEXEC)) >= 0 && read(file, skipped, 3) == 3);
	must((twin = dup2(file, 700)) == 700 && dup2(1, 9) == 9);
	must((log_file = open("/data/log", O_WRONLY | O_APPEND)) >= 0);
	must(!chdir("/data"));
	umask(0127);
}

static void threads(void)
{
	void *result;

	halt = 1;
	must(!pthread_join(spinner, NULL));
	pthread_barrier_wait(&gate);
	for (long i = 0; i < THREADS; i++)
		must(!pthread_join(workers[i], &result) && result == (void *)i);
	must(!pthread_create(&spinner, NULL, spin, NULL) && !pthread_join(spinner, NULL));
}

static void signals(void)
{
	struct itimerval timer;
	sigset_t pending;

	raise(SIGUSR1);
	must(handled == 1 && on_alt_stack);
	must(!sigpending(&pending) && sigismember(&pending, SIGUSR2));
	must(!getitimer(ITIMER_REAL, &timer) && timer.it_interval.tv_sec == 7 && timer.it_value.tv_sec > 2000);
}

static void files(void)
{
	char b[16];
	int open_files = 0;

	must(read(ends[0], b, sizeof(b)) == 8 && !memcmp(b, "buffered", 8));
	must(read(ends[0], b, 1) < 0 && errno == EAGAIN);
	must(write(ends[1], "x", 1) == 1 && read(ends[0], b, 2) == 1);
	must(write(widow[1], "x", 1) < 0 && errno == EPIPE);

	must(read(file, b, 2) == 2 && read(twin, b + 2, 2) == 2 && !memcmp(b, "3456", 4));
	must(fcntl(file, F_GETFD) == FD_CLOEXEC && !fcntl(twin, F_GETFD));
	must(write(log_file, "line\n", 5) == 5);
	must(getcwd(b, sizeof(b)) && !strcmp(b, "/data") && umask(0127) == 0127);
	for (int fd = 0; fd < 1024; fd++)
		open_files += fcntl(fd, F_GETFD) >= 0;
	must(open_files == 10);
}

int main(void)
{
	set_up();
	while (next_command()) {
		if (is("threads"))
			threads();
		else if (is("signals"))
			signals();
		else if (is("files"))
			files();
		else if (is("handled"))
			while (handled < argument[0])
				sched_yield();
		else
			must(!"a known command");
		dprintf(9, "ok\n");
	}
}
