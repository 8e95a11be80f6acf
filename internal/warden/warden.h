#ifndef RUNM_WARDEN_H
#define RUNM_WARDEN_H

#include <stddef.h>

/* A child in the warden's care. The slot is free while pidfd is 0. */
struct ward {
	int pidfd;
	int dirfd;
	int freezer;	/* its cgroup v1 freezer.state, or -1 */
};

struct warden {
	int daemon;		/* a pidfd */
	struct ward *wards;	/* shared with the daemon */
	size_t slots;
	const char *file;	/* made in each dirfd, to hold the reason */
	const char *reason;
	size_t cmdline;		/* the size of the daemon's arguments */
};

int warden_start(struct warden w);

#endif
