#ifndef RUNM_WARDEN_H
#define RUNM_WARDEN_H

#include <stddef.h>

/* A process in the warden's care. The slot is free while pidfd is 0. */
struct ward {
	int pidfd;
	int dirfd;	/* or -1 */
	int freezer;	/* its cgroup v1 freezer.state, or -1 */
};

/* All of it is shared with the daemon, or never changes. */
struct warden {
	int daemon;		/* a pidfd */
	struct ward *wards;
	size_t slots;
	const char *file;	/* made in each dirfd, to hold the reason */
	const char *reason;
	size_t cmdline;		/* the size of the daemon's arguments */

	const int *on_duty;	/* set once this warden answers for the wards */
	int posts;		/* see post.go */
	long generation;
	const char *lock;	/* which a daemon holds while it lives */
	const char *log;
	const char *oom_score;	/* the daemon's */
	char *stand_in[5];	/* a command, or none */
};

int warden_start(struct warden w);
int warden_post(int posts, long generation, int pid);

#endif
