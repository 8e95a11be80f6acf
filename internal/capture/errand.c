/*
 * A few things can be read only by changing them and changing them back. Each such
 * errand is run by a process of its own, which goes on if the daemon is killed.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "errand.h"

struct errand {
	long (*job)(void *);
	void *args;
	long result;
};

static int begin(void *arg)
{
	struct errand *e = arg;

	/* Whatever is aimed at the daemon, by name or by session, must miss. */
	setsid();
	prctl(PR_SET_NAME, "runm-errand");
	e->result = e->job(e->args);
	return 0;
}

/* The process has this thread's errno, and a part of its stack: the thread sleeps meanwhile. */
static long run(long (*job)(void *), void *args)
{
	_Alignas(16) char stack[32 << 10];
	struct errand e = { job, args, -ECANCELED };
	sigset_t all, old;
	int pid;

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &old);
	pid = clone(begin, stack + sizeof(stack), CLONE_VM | CLONE_VFORK | CLONE_FILES, &e);
	if (pid < 0) /* As at a pids limit. */
		e.result = job(args);
	else
		waitpid(pid, NULL, __WCLONE);
	pthread_sigmask(SIG_SETMASK, &old, NULL);
	return e.result;
}

struct queue {
	int fd;
	struct errand_message *messages;
	size_t count;
	char *texts;
	size_t room;
};

static long copy_queue(void *args)
{
	struct queue *q = args;
	struct errand_message *m, *end;
	size_t at = 0;
	long err = 0;

	for (end = q->messages; end < q->messages + q->count; at += end++->size) {
		long size = syscall(SYS_mq_timedreceive, q->fd, q->texts + at, q->room - at, &end->priority, NULL);

		if (size < 0) {
			err = -errno;
			break;
		}
		end->size = size;
	}
	for (at = 0, m = q->messages; m < end; at += m++->size) {
		if (syscall(SYS_mq_timedsend, q->fd, q->texts + at, m->size, m->priority, NULL))
			err = -errno;
	}
	return err;
}

/* Takes a POSIX queue's messages out, and puts them back. There must be room for one more of the largest. */
long errand_copy_queue(int fd, struct errand_message *messages, size_t count, char *texts, size_t room)
{
	return run(copy_queue, &(struct queue){ fd, messages, count, texts, room });
}

struct peek {
	int fd, at, end, usual;
	struct errand_peeked *messages;
	size_t count;
	char *texts;
	size_t room;
};

static long peek_one(struct peek *p, struct errand_peeked *m)
{
	long size;

	m->from_size = sizeof(m->from);
	if (setsockopt(p->fd, SOL_SOCKET, SO_PEEK_OFF, &p->at, sizeof(int)))
		return -errno;
	size = syscall(SYS_recvfrom, p->fd, p->texts, p->room, MSG_PEEK | MSG_DONTWAIT | MSG_TRUNC, m->from, &m->from_size);
	if (size < 0)
		return -errno;
	m->size = size;
	return 0;
}

static long peek(void *args)
{
	struct peek *p = args;
	size_t found = 0;
	long err;

	while (!(err = peek_one(p, &p->messages[found]))) {
		size_t size = p->messages[found++].size;

		if (size >= p->room || found == p->count || (p->at += size) >= p->end)
			break;
		p->texts += size;
		p->room -= size;
	}
	if (setsockopt(p->fd, SOL_SOCKET, SO_PEEK_OFF, &p->usual, sizeof(int)))
		return -errno;
	return err && !(found && err == -EAGAIN) ? err : (long)found;
}

/* Reads a socket's queue between two offsets, and returns how many messages it has found. The last may not fit. */
long errand_peek(int fd, int at, int end, int usual, struct errand_peeked *messages, size_t count, char *texts, size_t room)
{
	return run(peek, &(struct peek){ fd, at, end, usual, messages, count, texts, room });
}

struct counter {
	int fd;
	uint64_t value;
};

static long is_semaphore(void *args)
{
	struct counter *c = args;
	uint64_t raised = c->value < 2 ? 2 : c->value, taken, left;

	if ((raised > c->value && eventfd_write(c->fd, raised - c->value)) || eventfd_read(c->fd, &taken))
		return -errno;
	left = raised - taken;
	if (left < c->value && eventfd_write(c->fd, c->value - left))
		return -errno;
	if (left > c->value && eventfd_read(c->fd, &left))
		return -errno;
	return taken == 1;
}

/* Returns whether a read of an eventfd, which has that value, takes only 1. */
long errand_is_semaphore(int fd, uint64_t value)
{
	return run(is_semaphore, &(struct counter){ fd, value });
}

struct reading {
	int fd;
	uint32_t *word, value;
};

static long read_with(void *args)
{
	struct reading *r = args;
	uint32_t usual = __atomic_exchange_n(r->word, r->value, __ATOMIC_SEQ_CST);
	char first;
	long err = read(r->fd, &first, 1) < 0 ? -errno : 0;

	__atomic_store_n(r->word, usual, __ATOMIC_SEQ_CST);
	return err;
}

/* Takes a file's first byte while a word has another value. An fdinfo's whole text is made then. */
long errand_read_with(int fd, uint32_t *word, uint32_t value)
{
	return run(read_with, &(struct reading){ fd, word, value });
}
