// SPDX-License-Identifier: GPL-2.0
/*
 * A store is the node's cache of one layer: the page cache of a nameless inode.
 *
 * A folio is one page. It is locked while it is being filled, and once it is
 * uptodate it never changes and is never evicted or moved. One that is neither locked nor
 * uptodate is what a failed read has left, and may be claimed again.
 */

#include <linux/file.h>
#include <linux/fs_context.h>
#include <linux/highmem.h>
#include <linux/memcontrol.h>
#include <linux/module.h>
#include <linux/mount.h>
#include <linux/pagemap.h>
#include <linux/pseudo_fs.h>
#include <linux/sched/mm.h>
#include <linux/uio.h>

#include "child.h"
#include "compat.h"
#include "fill.h"
#include "route.h"
#include "store.h"

#define STORE_MAGIC 0x6d69746f

static struct vfsmount *store_mount;

static struct folio *lookup(struct store *store, pgoff_t index)
{
	struct folio *folio = filemap_get_folio(store->file->f_mapping, index);

	return IS_ERR(folio) ? NULL : folio; /* Before Linux 6.4, it is NULL already. */
}

static struct folio *if_uptodate(struct folio *folio)
{
	if (!folio || folio_test_uptodate(folio))
		return folio;
	folio_put(folio);
	return NULL;
}

/* Returns a reference to a page, or NULL if the store lacks it. */
struct folio *store_get(struct store *store, pgoff_t index)
{
	return if_uptodate(lookup(store, index));
}

/* Like store_get(), but waits for a read that is under way. */
struct folio *store_await(struct store *store, pgoff_t index)
{
	struct folio *folio = lookup(store, index);

	if (folio && !folio_test_uptodate(folio))
		folio_wait_locked_killable(folio);
	return if_uptodate(folio);
}

bool store_has(struct store *store, pgoff_t index)
{
	struct folio *folio = store_get(store, index);

	if (folio)
		folio_put(folio);
	return folio;
}

static struct folio *add(struct store *store, pgoff_t index)
{
	struct mem_cgroup *own = set_active_memcg(store->memcg);
	struct folio *folio = filemap_alloc_folio(GFP_HIGHUSER, 0);
	int err = folio ? filemap_add_folio(store->file->f_mapping, folio, index, GFP_KERNEL) : -ENOMEM;

	set_active_memcg(own);
	if (folio && err)
		folio_put(folio);
	return err ? ERR_PTR(err) : folio;
}

/*
 * Returns a locked folio for the caller to fill and settle. Fails with EEXIST if
 * the store has the page, or somebody else has claimed it.
 */
struct folio *store_claim(struct store *store, pgoff_t index)
{
	struct folio *folio = lookup(store, index);

	if (!folio)
		return add(store, index);
	if (!folio_test_uptodate(folio) && folio_trylock(folio)) {
		if (folio->mapping && !folio_test_uptodate(folio))
			return folio;
		folio_unlock(folio);
	}
	folio_put(folio);
	return ERR_PTR(-EEXIST);
}

void store_settle(struct folio *folio, bool filled)
{
	if (filled)
		folio_mark_uptodate(folio);
	folio_unlock(folio);
	folio_put(folio);
}

static int supply_page(struct store *store, pgoff_t index, const void __user *data)
{
	struct folio *folio;
	bool filled;

	while ((folio = store_claim(store, index)) == ERR_PTR(-EEXIST)) {
		folio = store_await(store, index);
		if (folio) {
			folio_put(folio);
			return 0;
		}
		if (fatal_signal_pending(current))
			return -EINTR;
		cond_resched();
	}
	if (IS_ERR(folio))
		return PTR_ERR(folio);
	filled = !copy_from_user(folio_address(folio), data, PAGE_SIZE);
	store_settle(folio, filled);
	return filled ? 0 : -EFAULT;
}

static int supply(struct store *store, const void __user *arg)
{
	struct mitosis_supply request;
	struct run run;
	int err = 0;

	if (copy_from_user(&request, arg, sizeof(request)))
		return -EFAULT;
	if (!run_from_span(&run, request.pages))
		return -EINVAL;
	for (; run.first < run.end && !err; run.first++, request.data += PAGE_SIZE) {
		if (fatal_signal_pending(current))
			return -EINTR;
		err = supply_page(store, run.first, u64_to_user_ptr(request.data));
		cond_resched();
	}
	return err;
}

static int drop(struct store *store, const void __user *arg)
{
	struct mitosis_span span;
	struct run run;

	if (copy_from_user(&span, arg, sizeof(span)))
		return -EFAULT;
	if (!run_from_span(&run, span))
		return -EINVAL;
	truncate_inode_pages_range(store->file->f_mapping, span.start, span.end - 1);
	return 0;
}

static int get_counters(struct store *store, void __user *arg)
{
	struct mitosis_counters counters = {
		.faults = atomic64_read(&store->faults),
		.misses = atomic64_read(&store->misses),
		.rdma_reads = atomic64_read(&store->rdma_reads),
		.rdma_bytes = atomic64_read(&store->rdma_bytes),
		.cached_bytes = READ_ONCE(store->file->f_mapping->nrpages) << PAGE_SHIFT,
	};

	return copy_to_user(arg, &counters, sizeof(counters)) ? -EFAULT : 0;
}

static long store_ioctl(struct file *file, unsigned int command, unsigned long arg)
{
	struct store *store = file->private_data;

	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;

	switch (command) {
	case MITOSIS_SET_ROUTES:
		return routes_set(store, (void __user *)arg);
	case MITOSIS_FILL:
		return fill_spans(store, (void __user *)arg);
	case MITOSIS_SUPPLY:
		return supply(store, (void __user *)arg);
	case MITOSIS_DROP:
		return drop(store, (void __user *)arg);
	case MITOSIS_GET_COUNTERS:
		return get_counters(store, (void __user *)arg);
	case MITOSIS_NEW_CHILD:
		return child_new(store, arg);
	}
	return -ENOTTY;
}

static ssize_t store_read(struct kiocb *iocb, struct iov_iter *to)
{
	ssize_t done = 0;

	while (iov_iter_count(to)) {
		struct folio *folio = store_get(iocb->ki_filp->private_data, iocb->ki_pos >> PAGE_SHIFT);
		size_t offset = offset_in_page(iocb->ki_pos), copied;

		if (!folio)
			return done ?: -ENODATA;
		copied = copy_to_iter(folio_address(folio) + offset, PAGE_SIZE - offset, to);
		folio_put(folio);
		if (!copied)
			return done ?: -EFAULT;
		iocb->ki_pos += copied;
		done += copied;
		cond_resched();
	}
	return done;
}

static int store_release(struct inode *inode, struct file *file)
{
	struct store *store = file->private_data;

	/* This waits for the reads that are under way, which still count on the store. */
	truncate_inode_pages(file->f_mapping, 0);
	routes_put(store->routes);
	mem_cgroup_put(store->memcg);
	kfree(store);
	return 0;
}

/* POSIX_FADV_DONTNEED would drop pages that nothing can bring back. */
int store_ignore_advice(struct file *file, loff_t offset, loff_t size, int advice)
{
	return 0;
}

static const struct file_operations store_fops = {
	.owner = THIS_MODULE,
	.read_iter = store_read,
	.splice_read = copy_splice_read,
	.llseek = noop_llseek,
	.fadvise = store_ignore_advice,
	.unlocked_ioctl = store_ioctl,
	.release = store_release,
};

/* Migration would put a copy in the cache before that is uptodate, and the page would seem gone. */
static int refuse_migration(struct address_space *mapping, struct folio *to, struct folio *from, enum migrate_mode mode)
{
	return -EBUSY;
}

static const struct address_space_operations store_aops = {
	.dirty_folio = noop_dirty_folio,
	.migrate_folio = refuse_migration,
};

struct store *store_of(struct file *file)
{
	return file->f_op == &store_fops ? file->private_data : NULL;
}

/* Takes over a reference to the inode, whatever happens. */
static struct file *open_inode(struct inode *inode, const struct file_operations *fops)
{
	struct file *file = alloc_file_pseudo(inode, store_mount, KBUILD_MODNAME, O_RDONLY, fops);

	if (IS_ERR(file))
		iput(inode);
	else
		__module_get(THIS_MODULE); /* For the last fput() to drop. */
	return file;
}

/* Returns another file with the store's pages. The caller must keep the store meanwhile. */
struct file *store_open_as(struct store *store, const struct file_operations *fops)
{
	ihold(file_inode(store->file));
	return open_inode(file_inode(store->file), fops);
}

int store_new(void)
{
	static atomic64_t serial;
	struct store *store = kzalloc(sizeof(*store), GFP_KERNEL_ACCOUNT);
	struct inode *inode;
	struct file *file;

	if (!store)
		return -ENOMEM;
	inode = alloc_anon_inode(store_mount->mnt_sb);
	file = IS_ERR(inode) ? ERR_CAST(inode) : open_inode(inode, &store_fops);
	if (IS_ERR(file)) {
		kfree(store);
		return PTR_ERR(file);
	}
	i_size_write(inode, MITOSIS_STORE_SIZE);
	inode->i_mapping->a_ops = &store_aops;
	mapping_set_unevictable(inode->i_mapping);
	/* Nothing is allocated by this mask. It tells NUMA migration to leave the mappings alone. */
	mapping_set_gfp_mask(inode->i_mapping, GFP_KERNEL | GFP_DMA);
	file->f_mode |= FMODE_PREAD;
	file->private_data = store;

	store->file = file;
	store->memcg = get_mem_cgroup_from_mm(current->mm);
	store->serial = atomic64_inc_return(&serial);
	spin_lock_init(&store->lock);
	return file_to_fd(file);
}

static int store_init_fs_context(struct fs_context *fc)
{
	return init_pseudo(fc, STORE_MAGIC) ? 0 : -ENOMEM;
}

/* It has no owner, or its one mount would keep the module for ever. Its files do that. */
static struct file_system_type store_fs = {
	.name = KBUILD_MODNAME,
	.init_fs_context = store_init_fs_context,
	.kill_sb = kill_anon_super,
};

int store_init(void)
{
	store_mount = kern_mount(&store_fs);
	return PTR_ERR_OR_ZERO(store_mount);
}

void store_exit(void)
{
	kern_unmount(store_mount);
	rcu_barrier(); /* The superblock is freed after a grace period. */
}
