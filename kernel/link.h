/* SPDX-License-Identifier: GPL-2.0 */
#ifndef MITOSIS_LINK_H
#define MITOSIS_LINK_H

#include <rdma/rdma_cm.h>

#include "fill.h"

struct link {
	int state;		/* -EINPROGRESS, then 0, then why it is down */
	atomic_t in_flight;
	wait_queue_head_t wait;	/* for either of those to change */
	struct work_struct shut;
	struct completion is_shut;
	u8 token[16];

	/* These are set before it is up. */
	unsigned int batch_pages, key_pages;

	struct mutex lock;	/* guards the rest, which is gone once it is shut */
	struct rdma_cm_id *listener, *id;
	struct ib_pd *pd;
	struct ib_cq *cq;
	struct list_head grants;
};

int link_new(void __user *arg, bool listen);
struct link *link_of(struct file *file);
unsigned int link_batch_pages(struct link *link);
void link_read(struct link *link, struct batch *batch, u32 key);
int link_register(struct link *link, struct ib_mr *mr);

#endif
