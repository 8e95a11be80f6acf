// SPDX-License-Identifier: GPL-2.0
/*
 * A child is the file that all processes of one container map, and on which its
 * daemon hears from them.
 */

#include <linux/file.h>
#include <linux/module.h>
#include <linux/poll.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>

#include "child.h"
#include "compat.h"
#include "fault.h"
#include "space.h"

#define MIN_EVENTS 16
#define MAX_RECORDED 16384

/* Returns whether there was room. */
bool child_tell(struct child *child, enum mitosis_event_kind kind, struct run pages)
{
	struct mitosis_event event = { run_to_span(pages), kind };

	if (!kfifo_in_spinlocked_noirqsave(&child->events, &event, 1, &child->lock))
		return false;
	wake_up(&child->daemon);
	return true;
}

void child_fail(struct child *child)
{
	WRITE_ONCE(child->failed, true);
	wake_up(&child->daemon);
}

/* It never blocks. */
static ssize_t child_read(struct file *file, char __user *buf, size_t size, loff_t *pos)
{
	struct child *child = file->private_data;
	struct mitosis_event events[MIN_EVENTS];
	size_t count = min(size / sizeof(*events), ARRAY_SIZE(events));

	if (!count)
		return -EINVAL;
	if (READ_ONCE(child->failed))
		return -ENOMEM;
	size = sizeof(*events) * kfifo_out_spinlocked_noirqsave(&child->events, events, count, &child->lock);
	if (!size)
		return -EAGAIN;
	wake_up_all(&child->faults);
	return copy_to_user(buf, events, size) ? -EFAULT : size;
}

static __poll_t child_poll(struct file *file, poll_table *table)
{
	struct child *child = file->private_data;

	poll_wait(file, &child->daemon, table);
	return READ_ONCE(child->failed) || !kfifo_is_empty_spinlocked_noirqsave(&child->events, &child->lock) ?
	       EPOLLIN | EPOLLRDNORM : 0;
}

static const struct vm_operations_struct child_vm_ops = {
	.open = space_inherit,
	.mremap = space_move,
	.fault = fault_answer,
	/* With a close, or any of VM_SPECIAL, mappings would neither merge nor grow. */
};

static int child_mmap(struct file *file, struct vm_area_struct *vma)
{
	if (vma->vm_flags & VM_MAYSHARE || vma->vm_pgoff + vma_pages(vma) > MITOSIS_STORE_SIZE >> PAGE_SHIFT)
		return -EINVAL;
	vma->vm_ops = &child_vm_ops;
	return 0;
}

static long populate(struct file *file, struct mm_struct *mm, const struct mitosis_process *request)
{
	struct run *runs = runs_from_user(request->array);
	size_t i;

	if (IS_ERR(runs))
		return PTR_ERR(runs);
	for (i = 0; i < request->array.count && !mmap_read_lock_killable(mm); i++) {
		unsigned long start = runs[i].first << PAGE_SHIFT;
		struct vm_area_struct *vma = vma_lookup(mm, start);
		int locked = 1;

		/* A page that this leaves out faults later. */
		if (vma && vma->vm_file == file)
			get_user_pages_remote(mm, start, min(runs[i].end, vma->vm_end >> PAGE_SHIFT) - runs[i].first,
					      request->write ? FOLL_WRITE : 0, NULL, &locked);
		if (locked)
			mmap_read_unlock(mm);
	}
	kvfree(runs);
	return 0;
}

static long get_layout(struct file *file, struct mm_struct *mm, struct mitosis_array array)
{
	struct mitosis_piece *pieces;
	long count;

	if (array.count > MITOSIS_MAX_COUNT)
		return -E2BIG;
	pieces = kvcalloc(array.count, sizeof(*pieces), GFP_KERNEL_ACCOUNT);
	if (!pieces)
		return -ENOMEM;
	count = space_list(mm, file, pieces, array.count);
	if (count > 0 &&
	    copy_to_user(u64_to_user_ptr(array.pointer), pieces, min_t(u64, count, array.count) * sizeof(*pieces)))
		count = -EFAULT;
	kvfree(pieces);
	return count;
}

static long process_ioctl(struct file *file, unsigned int command, const void __user *arg)
{
	struct mitosis_process request;
	struct task_struct *task;
	struct mm_struct *mm;
	long ret;

	if (copy_from_user(&request, arg, sizeof(request)))
		return -EFAULT;
	if (request.write > (command == MITOSIS_POPULATE))
		return -EINVAL;
	task = task_by_pid(request.pid);
	if (!task)
		return -ESRCH;
	mm = get_task_mm(task);
	put_task_struct(task);
	if (!mm)
		return -ESRCH;
	if (command == MITOSIS_BEGIN)
		ret = space_begin(mm, file);
	else if (command == MITOSIS_POPULATE)
		ret = populate(file, mm, &request);
	else
		ret = get_layout(file, mm, request.array);
	mmput(mm);
	return ret;
}

static long child_ioctl(struct file *file, unsigned int command, unsigned long arg)
{
	struct child *child = file->private_data;

	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;

	switch (command) {
	case MITOSIS_WAKE:
		wake_up_all(&child->faults);
		return 0;
	case MITOSIS_BEGIN:
	case MITOSIS_POPULATE:
	case MITOSIS_GET_LAYOUT:
		return process_ioctl(file, command, (void __user *)arg);
	}
	return -ENOTTY;
}

static void child_free(struct child *child)
{
	if (child->blank)
		put_page(child->blank);
	kfifo_free(&child->events);
	kfree(child);
}

static int child_release(struct inode *inode, struct file *file)
{
	struct child *child = file->private_data;

	fput(child->store->file);
	child_free(child);
	return 0;
}

static const struct file_operations child_fops = {
	.owner = THIS_MODULE,
	.read = child_read,
	.poll = child_poll,
	.mmap = child_mmap,
	.fadvise = store_ignore_advice,
	.unlocked_ioctl = child_ioctl,
	.release = child_release,
};

int child_new(struct store *store, unsigned long record)
{
	struct child *child;
	struct file *file;

	if (record > MAX_RECORDED)
		return -EINVAL;
	child = kzalloc(sizeof(*child), GFP_KERNEL_ACCOUNT);
	if (!child)
		return -ENOMEM;
	child->store = store;
	atomic_long_set(&child->to_record, record);
	spin_lock_init(&child->lock);
	init_waitqueue_head(&child->daemon);
	init_waitqueue_head(&child->faults);
	mutex_init(&child->blank_lock);

	if (kfifo_alloc(&child->events, max(record / 4, (unsigned long)MIN_EVENTS), GFP_KERNEL_ACCOUNT))
		file = ERR_PTR(-ENOMEM);
	else
		file = store_open_as(store, &child_fops);
	if (IS_ERR(file)) {
		child_free(child);
		return PTR_ERR(file);
	}
	get_file(store->file);
	file->private_data = child;
	file->f_flags |= O_NONBLOCK;
	return file_to_fd(file);
}
