/* SPDX-License-Identifier: GPL-2.0 */
#ifndef MITOSIS_SPACE_H
#define MITOSIS_SPACE_H

#include <linux/maple_tree.h>
#include <linux/mmu_notifier.h>

#include "main.h"

struct space {
	struct mmu_notifier notifier;
	struct file *child;

	/*
	 * Held to change the layout, unless the mm is locked for writing, and from
	 * a look at it until pages are mapped by it.
	 */
	struct rw_semaphore lock;
	struct maple_tree layout;
	struct run moving;	/* the addresses that mremap() is about to leave */

	spinlock_t windows_lock; /* guards the next two */
	struct run windows[8];	/* the latest of each run of faults */
	unsigned int oldest;
};

/* Part of a layout. */
struct piece {
	struct run addresses;	/* as page numbers */
	pgoff_t from;		/* the store's page that the first stands for */
	bool discarded;
};

int space_begin(struct mm_struct *mm, struct file *child);
void space_inherit(struct vm_area_struct *vma);
int space_move(struct vm_area_struct *vma);
bool space_find(struct vm_area_struct *vma, unsigned long address, struct piece *piece);
long space_list(struct mm_struct *mm, struct file *child, struct mitosis_piece *pieces, size_t room);

#endif
