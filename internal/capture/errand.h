#include <stddef.h>
#include <stdint.h>
#include <sys/socket.h>

/* One message of a POSIX queue. The texts of all lie back to back. */
struct errand_message {
	size_t size;
	unsigned int priority;
};

/* The same of a socket. */
struct errand_peeked {
	size_t size;
	socklen_t from_size;
	char from[sizeof(struct sockaddr_storage)];
};

/* Each returns a negative errno if it fails. */
long errand_copy_queue(int fd, struct errand_message *messages, size_t count, char *texts, size_t room);
long errand_peek(int fd, int at, int end, int usual, struct errand_peeked *messages, size_t count, char *texts, size_t room);
long errand_is_semaphore(int fd, uint64_t value);
long errand_read_with(int fd, uint32_t *word, uint32_t value);
