#include <linux/filter.h>
#include <pthread.h>

/* What a thread tried to load. */
struct intercept {
	int listener;
	pthread_t server;

	unsigned int flags, len;
	struct sock_filter filter[BPF_MAXINSNS];
};

/*
 * Between these calls, a seccomp filter that the calling thread loads is
 * recorded and reported as loaded, but has no effect. The thread is good for
 * nothing afterwards. runm_intercept_begin returns 0 or an errno.
 */
int runm_intercept_begin(struct intercept *in);
void runm_intercept_end(struct intercept *in);
