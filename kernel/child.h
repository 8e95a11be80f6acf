/* SPDX-License-Identifier: GPL-2.0 */
#ifndef MITOSIS_CHILD_H
#define MITOSIS_CHILD_H

#include <linux/kfifo.h>

#include "store.h"

struct child {
	struct store *store;
	bool failed;			/* a layout is wrong, so no fault may be answered */
	atomic_long_t to_record;	/* pages */

	spinlock_t lock;		/* guards events */
	DECLARE_KFIFO_PTR(events, struct mitosis_event);
	wait_queue_head_t daemon;	/* waits for events */
	wait_queue_head_t faults;	/* wait for pages, or for room among the events */

	struct mutex blank_lock;	/* guards the next two */
	struct page *blank;
	unsigned int blank_uses;
};

int child_new(struct store *store, unsigned long record);
bool child_tell(struct child *child, enum mitosis_event_kind kind, struct run pages);
void child_fail(struct child *child);

#endif
