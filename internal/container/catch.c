/*
 * os/signal takes a round trip between two threads for each signal that it
 * starts to catch. For all of them, that is a quarter of the time of a fork.
 */
#include <errno.h>
#include <signal.h>
#include <unistd.h>

static int sink;
static struct sigaction runtime[NSIG];

static void pass_on(int number, siginfo_t *info, void *context)
{
	unsigned char byte = number;
	int saved = errno;

	/* A fault of our own is for Go to turn into a panic. */
	if (info->si_code > 0 && (number == SIGSEGV || number == SIGBUS || number == SIGFPE ||
				  number == SIGILL || number == SIGTRAP || number == SIGSYS)) {
		runtime[number].sa_sigaction(number, info, context);
		return;
	}
	(void)!write(sink, &byte, 1);
	errno = saved;
}

/* Has each signal written to fd as a byte, but for those that Go itself uses. */
void runm_catch_signals(int fd)
{
	struct sigaction action = { .sa_sigaction = pass_on, .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART };

	sink = fd;
	sigfillset(&action.sa_mask);
	for (int number = 1; number < NSIG; number++) {
		if (number != SIGURG && number != SIGPROF)
			sigaction(number, &action, &runtime[number]);
	}
}
