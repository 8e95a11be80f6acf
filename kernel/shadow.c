// SPDX-License-Identifier: GPL-2.0
/*
 * A shadow is the address space of a clone of the parent, kept after that clone
 * has exited. Nothing runs in it, so it never changes, and it shares each page
 * with the parent until the parent writes there.
 */

#include <linux/anon_inodes.h>
#include <linux/kthread.h>
#include <linux/module.h>
#include <linux/pagemap.h>
#include <linux/ptrace.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>

#include "compat.h"
#include "shadow.h"

/* Anonymous pages and the kernel's zeros stay as they are. A file's may change. */
static bool is_frozen(struct page *page)
{
	return PageAnon(page) || !folio_mapping(page_folio(page));
}

/*
 * Takes references to frozen pages, and returns how many it could. They are plain
 * ones, since to pin a shared page would copy it.
 */
unsigned int shadow_get_pages(struct mm_struct *mm, pgoff_t from, unsigned int count, struct page **pages)
{
	long got, frozen = 0;

	if (mmap_read_lock_killable(mm))
		return 0;
	got = get_user_pages_remote(mm, from << PAGE_SHIFT, count, FOLL_FORCE, pages, NULL);
	mmap_read_unlock(mm);

	while (frozen < got && is_frozen(pages[frozen]))
		frozen++;
	while (got > frozen)
		put_page(pages[--got]);
	return frozen;
}

void shadow_read(struct mm_struct *mm, struct batch *batch)
{
	struct page *pages[BATCH_PAGES];
	unsigned int i, got = shadow_get_pages(mm, batch->from, batch->count, pages);

	for (i = 0; i < got; i++) {
		copy_page(folio_address(batch->folios[i]), page_address(pages[i]));
		put_page(pages[i]);
	}
	batch_settle(batch, got);
}

struct unmapping {
	struct work_struct work;
	struct mm_struct *mm;
	struct run *runs;
	size_t count;
	int err;
};

/* vm_munmap() acts on its caller's address space, and only a kernel thread can borrow one. */
static void unmap_runs(struct work_struct *work)
{
	struct unmapping *job = container_of(work, struct unmapping, work);
	struct run *run;

	kthread_use_mm(job->mm);
	for (run = job->runs; run < job->runs + job->count; run++) {
		job->err = vm_munmap(run->first << PAGE_SHIFT, (run->end - run->first) << PAGE_SHIFT) ?: job->err;
		cond_resched();
	}
	kthread_unuse_mm(job->mm);
}

static long shadow_ioctl(struct file *file, unsigned int command, unsigned long arg)
{
	struct unmapping job = { .mm = file->private_data };
	struct mitosis_array array;

	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	if (command != MITOSIS_UNMAP)
		return -ENOTTY;
	if (copy_from_user(&array, (void __user *)arg, sizeof(array)))
		return -EFAULT;
	job.runs = runs_from_user(array);
	if (IS_ERR(job.runs))
		return PTR_ERR(job.runs);
	job.count = array.count;

	INIT_WORK_ONSTACK(&job.work, unmap_runs);
	queue_work(system_unbound_wq, &job.work);
	flush_work(&job.work);
	destroy_work_on_stack(&job.work);
	kvfree(job.runs);
	return job.err;
}

static int shadow_release(struct inode *inode, struct file *file)
{
	mmput(file->private_data);
	return 0;
}

static const struct file_operations shadow_fops = {
	.owner = THIS_MODULE,
	.unlocked_ioctl = shadow_ioctl,
	.release = shadow_release,
};

struct mm_struct *shadow_of(struct file *file)
{
	return file->f_op == &shadow_fops ? file->private_data : NULL;
}

/* A tracer has passed every check there is on reading another process. */
static bool is_traced_by_caller(struct task_struct *task)
{
	struct task_struct *tracer;
	bool traced;

	rcu_read_lock();
	tracer = ptrace_parent(task);
	traced = tracer && same_thread_group(tracer, current);
	rcu_read_unlock();
	return traced;
}

int shadow_new(unsigned long pid)
{
	struct task_struct *task = task_by_pid(pid);
	struct mm_struct *mm;
	int fd;

	if (!task)
		return -ESRCH;
	mm = is_traced_by_caller(task) ? get_task_mm(task) : ERR_PTR(-EPERM);
	put_task_struct(task);
	if (IS_ERR_OR_NULL(mm))
		return mm ? PTR_ERR(mm) : -ESRCH;

	fd = anon_inode_getfd("mitosis-shadow", &shadow_fops, mm, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		mmput(mm);
	return fd;
}
