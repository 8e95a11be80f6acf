/*
 * A parent with a little of everything: a heap, a thread, a subprocess, a signal
 * mask, a written file, pipes, and queues that a prepare must disturb to read. It
 * checks them all for each line of its input, and once more at the end.
 */
#include "subject.h"

#include <mqueue.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#define PAGES 128

struct echo {
	int to[2], from[2];
};

static char *heap;
static struct echo thread, subprocess;
static int file, queue, pair[2], counter;

static int is_intact(void)
{
	sigset_t mask;

	pthread_sigmask(SIG_SETMASK, NULL, &mask);
	return sigismember(&mask, SIGUSR2) && !sigismember(&mask, SIGTERM) && holds(heap, 1, 0, PAGES);
}

static void *answer(void *argument)
{
	struct echo *e = argument;
	char byte;

	while (read(e->to[0], &byte, 1) == 1) {
		byte = is_intact();
		must(write(e->from[1], &byte, 1) == 1);
	}
	must(!"a read that nothing interrupts");
	return NULL;
}

static int ask(struct echo *e)
{
	char byte = 0;

	must(write(e->to[1], &byte, 1) == 1);
	if (!read(e->from[0], &byte, 1))
		_exit(3); /* A fault has struck the subprocess. */
	return byte;
}

static void fill_queues(void)
{
	must(!mq_send(queue, "a", 1, 0) && !mq_send(queue, "b", 1, 0));
	must(write(pair[1], "c", 1) == 1 && !eventfd_write(counter, 1));
}

static void empty_queues(void)
{
	eventfd_t count;
	char got[5] = "";

	must(mq_receive(queue, got, 1, NULL) == 1 && mq_receive(queue, got + 1, 1, NULL) == 1);
	must(recv(pair[0], got + 2, 1, MSG_PEEK) == 1 && recv(pair[0], got + 2, 1, MSG_PEEK) == 1);
	must(read(pair[0], got + 3, 1) == 1 && !strcmp(got, "abcc"));
	must(!eventfd_read(counter, &count) && count == 1);
}

static void check(void)
{
	static uint64_t copy[PAGES * PAGE / 8];

	must(is_intact());
	must(ask(&thread));
	must(ask(&subprocess));
	must(pread(file, copy, sizeof(copy), 0) == sizeof(copy) && holds(copy, 1, 0, PAGES));
	empty_queues();
	fill_queues();
	puts("ok");
}

int main(void)
{
	pthread_t id;
	sigset_t usr2;

	heap = map(PAGES * PAGE, MAP_PRIVATE);
	fill(heap, 1, 0, PAGES);
	sigemptyset(&usr2);
	sigaddset(&usr2, SIGUSR2);
	pthread_sigmask(SIG_BLOCK, &usr2, NULL);

	must(!pipe(subprocess.to) && !pipe(subprocess.from));
	if (!fork())
		answer(&subprocess);
	close(subprocess.from[1]);
	must(!pipe(thread.to) && !pipe(thread.from) && !pthread_create(&id, NULL, answer, &thread));
	must((file = open("/tmp/written", O_RDWR | O_CREAT, 0600)) >= 0 && write(file, heap, PAGES * PAGE) == PAGES * PAGE);
	queue = mq_open("/queue", O_RDWR | O_CREAT | O_NONBLOCK, 0600, &(struct mq_attr){ .mq_maxmsg = 2, .mq_msgsize = 1 });
	must(queue >= 0 && !socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair) && (counter = eventfd(0, EFD_NONBLOCK)) >= 0);
	fill_queues();

	while (next_command())
		check();
	check();
}
