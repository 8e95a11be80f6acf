/*
 * heap MIB: a heap that holds generation 1 of the pattern.
 *
 *	fill|check GENERATION [FIRST PAGES]
 *	fork GENERATION		check in a subprocess, which then overwrites it all
 *	churn			start a thread that writes generation after generation
 *	settled			stop it where it is, and check that no write is torn
 *	notice			say whether a SIGCHLD or a child process has turned up
 *
 * At the end of its input it checks generation 1 if it has had no command.
 */
#include "subject.h"

static char *heap;
static long pages;
static volatile long churned;
static volatile int halt, sigchld;

static void *churn(void *unused)
{
	for (; !halt; churned++)
		fill(heap, 2 + churned / pages, churned % pages, 1);
	return NULL;
}

static void on_sigchld(int signal)
{
	sigchld = 1;
}

static const char *in_subprocess(long generation)
{
	int status, pid = fork();

	if (!pid) {
		int right = holds(heap, generation, 0, pages);

		fill(heap, 999, 0, pages);
		_exit(!right);
	}
	must(waitpid(pid, &status, 0) == pid);
	return status ? "wrong" : "ok";
}

int main(int argc, char **argv)
{
	pthread_t churner;

	pages = atol(argv[1]) * 256;
	heap = map(pages * PAGE, MAP_PRIVATE);
	fill(heap, 1, 0, pages);
	signal(SIGCHLD, on_sigchld);

	while (next_command()) {
		long count = argument[2] ? argument[2] : pages;

		if (is("fill")) {
			fill(heap, argument[0], argument[1], count);
			puts("ok");
		} else if (is("check")) {
			puts(holds(heap, argument[0], argument[1], count) ? "ok" : "wrong");
		} else if (is("fork")) {
			puts(in_subprocess(argument[0]));
		} else if (is("churn")) {
			must(!pthread_create(&churner, NULL, churn, NULL));
			puts("ok");
		} else if (is("settled")) {
			halt = 1;
			must(!pthread_join(churner, NULL));
			long newest = 2 + churned / pages, edge = churned % pages;
			puts(holds(heap, newest, 0, edge) && holds(heap, newest - 1, edge, pages - edge) ? "ok" : "wrong");
		} else if (is("notice")) {
			puts(sigchld || waitpid(-1, NULL, WNOHANG) >= 0 ? "something" : "nothing");
		}
	}
	if (*command)
		return 0;
	must(holds(heap, 1, 0, pages));
	printf("pid %d is right\n", getpid());
}
