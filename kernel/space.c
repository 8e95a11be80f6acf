// SPDX-License-Identifier: GPL-2.0
/*
 * A space is one address space of a child. The program takes its memory for
 * anonymous, so what it has discarded, or has grown by mremap(), must read as
 * zeros, though the mapping still names the store's pages there. The layout is
 * the addresses that do stand for those, and an MMU notifier keeps it true.
 */

#include <linux/compat.h>
#include <linux/file.h>
#include <linux/mman.h>
#include <linux/ptrace.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <asm/syscall.h>

#include "child.h"
#include "compat.h"
#include "space.h"

/* An entry is the distance from an address to its page, so any part of it has the same. */
#define DISTANCE_MASK GENMASK(59, 0)

static struct run addresses_of(const struct vm_area_struct *vma)
{
	return (struct run){ vma->vm_start >> PAGE_SHIFT, vma->vm_end >> PAGE_SHIFT };
}

/* Finds the first piece that has any of the addresses, and gives its part in bounds. */
static bool find(struct space *space, struct run addresses, struct run bounds, struct piece *piece)
{
	MA_STATE(mas, &space->layout, addresses.first, addresses.first);
	void *entry;

	if (addresses.first >= addresses.end)
		return false;
	rcu_read_lock();
	entry = mas_find(&mas, addresses.end - 1);
	rcu_read_unlock();
	if (!entry)
		return false;
	piece->addresses = run_clip((struct run){ mas.index, mas.last + 1 }, bounds);
	piece->from = (piece->addresses.first + (xa_to_value(entry) >> 1)) & DISTANCE_MASK;
	piece->discarded = xa_to_value(entry) & 1;
	return true;
}

static bool next(struct space *space, pgoff_t end, struct piece *piece)
{
	struct run rest = { piece->addresses.end, end };

	return find(space, rest, rest, piece);
}

#define for_each_piece(piece, space, range) \
	for ((piece).addresses.end = (range).first; next(space, (range).end, &(piece));)

/* The call that it follows can't fail by now, and one process at its limit must not end the rest. */
static void set(struct space *space, struct run addresses, void *entry)
{
	if (mtree_store_range(&space->layout, addresses.first, addresses.end - 1, entry,
			      GFP_KERNEL_ACCOUNT | __GFP_NOFAIL))
		child_fail(space->child->private_data);
}

static void add(struct space *space, struct piece piece)
{
	unsigned long distance = (piece.from - piece.addresses.first) & DISTANCE_MASK;

	set(space, piece.addresses, xa_mk_value(distance << 1 | piece.discarded));
}

/* The caller holds the space's lock. */
bool space_find(struct vm_area_struct *vma, unsigned long address, struct piece *piece)
{
	struct run page = { address >> PAGE_SHIFT, (address >> PAGE_SHIFT) + 1 };

	return find(vma->vm_private_data, page, addresses_of(vma), piece) &&
	       piece->from - piece->addresses.first == vma->vm_pgoff - (vma->vm_start >> PAGE_SHIFT);
}

/*
 * MMU_NOTIFY_CLEAR also tells of a copy on write, of reclaim and of migration. To
 * take one for a discard costs only memory if the page is the process's own by then,
 * since no fault comes for that until it is discarded. Only compaction tries to move
 * a store's pages, and this rules that out.
 *
 * To split a mapping, as most advice does, tells of the whole 2 MiB around the cut,
 * though nothing is cleared. That takes the write lock, which no discard does.
 */
static bool may_be_discarding(struct mm_struct *mm)
{
	struct pt_regs *regs = current_pt_regs();
	int advice;

	if (current->mm != mm || current->flags & PF_MEMALLOC || is_writer_of(&mm->mmap_lock))
		return false;
	if (current->flags & PF_IO_WORKER)
		return true;

	switch (syscall_get_nr(current, regs)) {
	case -1: /* A fault. */
		return false;
	case __NR_madvise:
		advice = regs->dx;
		break;
	case __NR_process_madvise:
		advice = regs->r10;
		break;
	default:
		return in_compat_syscall();
	}
	return advice != MADV_POPULATE_WRITE || in_compat_syscall();
}

static void discard(struct space *space, struct run addresses)
{
	struct piece piece;

	for_each_piece(piece, space, addresses) {
		if (!piece.discarded) {
			piece.discarded = true;
			add(space, piece);
		}
	}
}

/* munmap() and MAP_FIXED have removed or detached their mappings by now, and mremap() has not. */
static void unmap(struct space *space, struct run addresses)
{
	struct vm_area_struct *vma = vma_lookup(space->notifier.mm, (addresses.end - 1) << PAGE_SHIFT);
	struct piece piece;

	if (vma && vma->vm_file == space->child && !vma_is_detached(vma))
		space->moving = run_clip(addresses, addresses_of(vma));
	else if (find(space, addresses, addresses, &piece))
		set(space, addresses, NULL);
}

static int space_invalidate(struct mmu_notifier *notifier, const struct mmu_notifier_range *range)
{
	struct space *space = container_of(notifier, struct space, notifier);
	struct run addresses = { range->start >> PAGE_SHIFT, range->end >> PAGE_SHIFT };
	/* The OOM reaper can't block, and exit_mmap() unmaps everything. Both are the end. */
	bool unmapping = range->event == MMU_NOTIFY_UNMAP && mmu_notifier_range_blockable(range) &&
			 atomic_read(&range->mm->mm_users);

	if (!unmapping && !(range->event == MMU_NOTIFY_CLEAR && may_be_discarding(range->mm)))
		return 0;
	down_write(&space->lock);
	if (unmapping)
		unmap(space, addresses);
	else
		discard(space, addresses);
	up_write(&space->lock);
	return 0;
}

/* Follows mremap(). The mapping may have merged, so each piece is placed by its offset. */
int space_move(struct vm_area_struct *vma)
{
	struct space *space = vma->vm_private_data;
	struct piece piece, moved;

	if (!space)
		return 0;
	down_write(&space->lock);
	for_each_piece(piece, space, space->moving) {
		moved = piece;
		moved.addresses.first = addresses_of(vma).first + piece.from - vma->vm_pgoff;
		moved.addresses.end = moved.addresses.first + piece.addresses.end - piece.addresses.first;
		add(space, moved);
		/* After MREMAP_DONTUNMAP, the old mapping is as good as discarded. */
		discard(space, piece.addresses);
	}
	space->moving = (struct run){};
	up_write(&space->lock);
	return 0;
}

static struct mmu_notifier *space_alloc(struct mm_struct *mm)
{
	struct space *space = kzalloc(sizeof(*space), GFP_KERNEL_ACCOUNT | __GFP_NOFAIL);

	init_rwsem(&space->lock);
	mt_init(&space->layout);
	spin_lock_init(&space->windows_lock);
	return &space->notifier;
}

static void space_release(struct mmu_notifier *notifier, struct mm_struct *mm)
{
	struct space *space = container_of(notifier, struct space, notifier);
	struct file *child = space->child;

	mtree_destroy(&space->layout);
	mmu_notifier_put(notifier);
	fput(child); /* The module may go once this has. */
}

static void space_free(struct mmu_notifier *notifier)
{
	kfree(container_of(notifier, struct space, notifier));
}

static const struct mmu_notifier_ops space_ops = {
	.alloc_notifier = space_alloc,
	.invalidate_range_start = space_invalidate,
	.release = space_release,
	.free_notifier = space_free,
};

/* Registering gives way to any signal, but a fork can't be told to start again from here. */
static struct mmu_notifier *register_despite_signals(struct mm_struct *mm)
{
	bool signalled = false, notified = false;
	struct mmu_notifier *notifier;

	while ((notifier = mmu_notifier_get_locked(&space_ops, mm)) == ERR_PTR(-EINTR)) {
		signalled |= test_and_clear_thread_flag(TIF_SIGPENDING);
		notified |= test_and_clear_thread_flag(TIF_NOTIFY_SIGNAL);
	}
	if (signalled)
		set_thread_flag(TIF_SIGPENDING);
	if (notified)
		set_thread_flag(TIF_NOTIFY_SIGNAL);
	return notifier;
}

/* Returns the space for a mapping. It lasts, and keeps its child, as long as the mm has users. */
static struct space *space_for(struct vm_area_struct *vma)
{
	struct mmu_notifier *notifier = register_despite_signals(vma->vm_mm);
	struct space *space = container_of(notifier, struct space, notifier);

	if (IS_ERR(notifier))
		return ERR_CAST(notifier);
	if (space->child)
		mmu_notifier_put(notifier);
	else
		space->child = get_file(vma->vm_file);
	return space->child == vma->vm_file ? space : ERR_PTR(-EBUSY);
}

/*
 * Makes all that a process has mapped of a child stand for the store's pages. The
 * child's mmap() can't do that: a mapping that merges with another never reaches it.
 */
int space_begin(struct mm_struct *mm, struct file *child)
{
	VMA_ITERATOR(mappings, mm, 0);
	struct vm_area_struct *vma;
	struct space *space;
	int err = 0;

	if (mmap_write_lock_killable(mm))
		return -EINTR;
	for_each_vma(mappings, vma) {
		if (vma->vm_file != child)
			continue;
		space = vma->vm_private_data ? ERR_PTR(-EBUSY) : space_for(vma);
		err = PTR_ERR_OR_ZERO(space);
		if (err)
			break;
		vma->vm_private_data = space;
		add(space, (struct piece){ addresses_of(vma), vma->vm_pgoff });
	}
	mmap_write_unlock(mm);
	return err;
}

/* Follows fork(). Nothing else can reach the new address space yet. */
void space_inherit(struct vm_area_struct *vma)
{
	struct space *space, *parent = vma->vm_private_data;
	struct piece piece;

	if (!parent || parent->notifier.mm == vma->vm_mm) /* A split, or a move. */
		return;
	space = space_for(vma);
	if (IS_ERR(space)) {
		vma->vm_private_data = NULL;
		child_fail(vma->vm_file->private_data);
		return;
	}
	vma->vm_private_data = space;
	down_read(&parent->lock);
	for_each_piece(piece, parent, addresses_of(vma))
		add(space, piece);
	up_read(&parent->lock);
}

/* Returns how many pieces a process has, of which it gives as many as there is room for. */
long space_list(struct mm_struct *mm, struct file *child, struct mitosis_piece *pieces, size_t room)
{
	VMA_ITERATOR(mappings, mm, 0);
	struct vm_area_struct *vma;
	struct piece piece;
	size_t count = 0;

	if (mmap_read_lock_killable(mm))
		return -EINTR;
	for_each_vma(mappings, vma) {
		struct space *space = vma->vm_private_data;

		if (vma->vm_file != child || !space)
			continue;
		down_read(&space->lock);
		for_each_piece(piece, space, addresses_of(vma)) {
			if (count < room)
				pieces[count] = (struct mitosis_piece){
					run_to_span(piece.addresses), piece.from << PAGE_SHIFT, piece.discarded
				};
			count++;
		}
		up_read(&space->lock);
	}
	mmap_read_unlock(mm);
	return READ_ONCE(((struct child *)child->private_data)->failed) ? -ENOMEM : count;
}
