/* Keeps io_urings as libraries do: with a count of its own, and with or without the array of indexes. */
#include "subject.h"
#include <linux/io_uring.h>
#include <sys/syscall.h>

#define NO_ARRAY (1 << 16)
#define RINGS 3

static struct ring {
	int fd;
	struct io_uring_params p;
	char *queues;
	struct io_uring_sqe *entries;
	unsigned sent, reaped;
} rings[RINGS];
static int pipes[2];

#define word(r, offset) (*(volatile unsigned *)((r)->queues + (r)->p.offset))

static void set_up(struct ring *r, unsigned size, unsigned flags)
{
	r->p = (struct io_uring_params){.flags = flags};
	r->fd = syscall(SYS_io_uring_setup, size, &r->p);
	if (r->fd < 0 && errno == EINVAL && flags == NO_ARRAY) /* Before Linux 6.6. */
		return set_up(r, size, 0);
	must(r->fd >= 0);
	r->queues = mmap(NULL, r->p.cq_off.cqes + r->p.cq_entries * 16 + (flags & NO_ARRAY ? 0 : size * 4),
			 PROT_READ | PROT_WRITE, MAP_SHARED, r->fd, IORING_OFF_SQ_RING);
	r->entries = mmap(NULL, size * 64, PROT_READ | PROT_WRITE, MAP_SHARED, r->fd, IORING_OFF_SQES);
	must(r->queues != MAP_FAILED && r->entries != MAP_FAILED);
}

static void queue(struct ring *r, int opcode, int fd, int flags)
{
	static char byte;
	unsigned slot = r->sent % r->p.sq_entries, entry = slot;

	if (!(r->p.flags & NO_ARRAY)) /* The last ring uses one entry only, so its array stays zeros. */
		entry = (&word(r, sq_off.array))[slot] = r == &rings[RINGS - 1] ? 0 : slot;
	r->entries[entry] = (struct io_uring_sqe){
		.opcode = opcode, .flags = flags, .fd = fd, .addr = (uintptr_t)&byte, .len = 1, .user_data = r->sent,
	};
	word(r, sq_off.tail) = ++r->sent;
}

static void submit(struct ring *r, int wait)
{
	must(syscall(SYS_io_uring_enter, r->fd, 1, wait, IORING_ENTER_GETEVENTS, NULL, 0) == 1);
}

static void reap(struct ring *r)
{
	struct io_uring_cqe *c = (struct io_uring_cqe *)(r->queues + r->p.cq_off.cqes) + r->reaped % r->p.cq_entries;

	must(word(r, cq_off.tail) > r->reaped && c->user_data == r->reaped && c->res == 1);
	word(r, cq_off.head) = ++r->reaped;
}

int main(void)
{
	int null = open("/dev/null", O_WRONLY);
	struct ring other = {0};

	must(!pipe(pipes));
	set_up(&rings[0], 256, 0);
	set_up(&rings[1], 8, NO_ARRAY);
	set_up(&rings[2], 4, 0);
	while (next_command()) {
		for (struct ring *r = rings; r < rings + RINGS; r++) {
			/* The first makes the kernel start a thread. */
			for (long i = 0; is("use") && i < argument[0]; i++) {
				queue(r, IORING_OP_WRITE, null, i ? 0 : IOSQE_ASYNC);
				submit(r, 1);
				reap(r);
			}
			if (is("leave")) { /* One result that is not reaped, and one request that is not submitted. */
				queue(r, IORING_OP_WRITE, null, 0);
				submit(r, 1);
				queue(r, IORING_OP_WRITE, null, 0);
			} else if (is("resume")) {
				reap(r);
				submit(r, 1);
				reap(r);
			}
		}
		if (is("wait") || is("poller") || is("register"))
			set_up(&other, 4, is("poller") ? IORING_SETUP_SQPOLL : 0);
		if (is("wait")) {
			queue(&other, IORING_OP_READ, pipes[0], 0);
			submit(&other, 0);
		} else if (is("register")) {
			must(!syscall(SYS_io_uring_register, other.fd, IORING_REGISTER_FILES, &null, 1));
		}
		puts("ok");
	}
}
