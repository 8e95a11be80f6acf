// SPDX-License-Identifier: GPL-2.0
/*
 * A link is one reliable connection to one peer, in a protection domain of its own.
 * The end that listens grants pages, and the other reads them.
 *
 * Remote keys can be guessed, so the domain is what keeps a peer to its own grants.
 * A listener takes one connection, from whoever has the token that its daemon gave
 * out over TLS. After any error a link stays down, and the daemon makes another.
 */

#include <crypto/algapi.h>
#include <linux/anon_inodes.h>
#include <linux/module.h>
#include <linux/nsproxy.h>
#include <net/ipv6.h>

#include "grant.h"
#include "link.h"

#define DEPTH 32
#define MAX_KEY_PAGES 4096U
#define RESOLVE_MS 2000
/* A silent peer is given up after eight tries of 4.096 µs << ACK_TIMEOUT: about four seconds. */
#define ACK_TIMEOUT 17
#define RETRIES 7

static bool is_down(struct link *link)
{
	int state = READ_ONCE(link->state);

	return state && state != -EINPROGRESS;
}

/* Safe in any context. */
static void link_fail(struct link *link, int err)
{
	if (cmpxchg(&link->state, -EINPROGRESS, err) != -EINPROGRESS && cmpxchg(&link->state, 0, err))
		return;
	wake_up_all(&link->wait);
	queue_work(system_long_wq, &link->shut);
}

/* A device that is being removed waits until this has destroyed the ids. */
static void link_shut(struct work_struct *work)
{
	struct link *link = container_of(work, struct link, shut);
	struct ib_qp_attr error = { .qp_state = IB_QPS_ERR };

	mutex_lock(&link->lock);
	if (link->id && link->id->qp) {
		rdma_disconnect(link->id);
		ib_modify_qp(link->id->qp, &error, IB_QP_STATE);
		wait_event(link->wait, !atomic_read(&link->in_flight));
		rdma_destroy_qp(link->id);
	}
	grant_revoke_all(link);
	if (link->cq)
		ib_free_cq(link->cq);
	if (link->pd)
		ib_dealloc_pd(link->pd);
	mutex_unlock(&link->lock);

	/* These wait for handle_event(), which takes the lock. */
	if (link->id)
		rdma_destroy_id(link->id);
	if (link->listener)
		rdma_destroy_id(link->listener);
	complete(&link->is_shut);
}

/* Posts a request, or fails with nothing in flight. The caller holds the lock. */
static int post(struct link *link, const struct ib_send_wr *wr)
{
	int err = wait_event_killable(link->wait, READ_ONCE(link->state) || atomic_read(&link->in_flight) < DEPTH);

	err = err ?: READ_ONCE(link->state);
	if (err)
		return err;
	atomic_inc(&link->in_flight);
	err = ib_post_send(link->id->qp, wr, NULL);
	if (err) {
		atomic_dec(&link->in_flight);
		link_fail(link, err);
	}
	return err;
}

/* Notes the end of a request, and returns whether it succeeded. */
static bool completed(struct link *link, const struct ib_wc *wc)
{
	if (wc->status != IB_WC_SUCCESS)
		link_fail(link, wc->status == IB_WC_REM_ACCESS_ERR ? -EACCES : -ECONNRESET);
	/* link_shut() frees the queue first, which waits for our caller. */
	atomic_dec(&link->in_flight);
	wake_up_all(&link->wait);
	return wc->status == IB_WC_SUCCESS;
}

struct read {
	struct ib_cqe cqe;
	struct batch batch;
	unsigned int mapped;
	struct ib_sge parts[BATCH_PAGES];
};

static void unmap_read(struct ib_device *device, struct read *read)
{
	while (read->mapped)
		ib_dma_unmap_page(device, read->parts[--read->mapped].addr, PAGE_SIZE, DMA_FROM_DEVICE);
}

static void read_done(struct ib_cq *cq, struct ib_wc *wc)
{
	struct read *read = container_of(wc->wr_cqe, struct read, cqe);
	struct batch *batch = &read->batch;
	bool filled;

	unmap_read(cq->device, read);
	filled = completed(cq->cq_context, wc);
	if (filled) {
		atomic64_inc(&batch->store->rdma_reads);
		atomic64_add(batch->count * PAGE_SIZE, &batch->store->rdma_bytes);
	}
	batch_settle(batch, filled ? batch->count : 0);
	kfree(read);
}

static int post_read(struct link *link, struct read *read, u32 key)
{
	struct ib_device *device = link->id->device;
	struct ib_rdma_wr wr = {
		.wr = { .wr_cqe = &read->cqe, .opcode = IB_WR_RDMA_READ, .sg_list = read->parts, .num_sge = read->batch.count },
		.remote_addr = read->batch.from << PAGE_SHIFT,
		.rkey = key,
	};
	int err = -ENOMEM;

	for (; read->mapped < read->batch.count; read->mapped++) {
		struct page *page = folio_page(read->batch.folios[read->mapped], 0);
		u64 address = ib_dma_map_page(device, page, 0, PAGE_SIZE, DMA_FROM_DEVICE);

		if (ib_dma_mapping_error(device, address))
			goto unmap;
		read->parts[read->mapped] = (struct ib_sge){ address, PAGE_SIZE, link->pd->local_dma_lkey };
	}
	err = post(link, &wr.wr);
	if (!err)
		return 0;
unmap:
	unmap_read(device, read);
	return err;
}

/* Starts a one-sided READ. The batch is settled when that ends, however it does. */
void link_read(struct link *link, struct batch *batch, u32 key)
{
	struct read *read = kzalloc(sizeof(*read), GFP_KERNEL);
	int err = read ? mutex_lock_killable(&link->lock) : -ENOMEM;

	if (!err) {
		read->cqe.done = read_done;
		read->batch = *batch;
		err = READ_ONCE(link->state) ?: post_read(link, read, key);
		mutex_unlock(&link->lock);
	}
	if (err) {
		batch_settle(batch, 0);
		kfree(read);
	}
}

/* Returns how many pages one READ can take: none, unless the link is up. */
unsigned int link_batch_pages(struct link *link)
{
	return smp_load_acquire(&link->state) ? 0 : link->batch_pages; /* Pairs with the cmpxchg() that brings it up. */
}

static void register_done(struct ib_cq *cq, struct ib_wc *wc)
{
	completed(cq->cq_context, wc);
}

/* Opens a region for the peer to read. The caller holds the lock. */
int link_register(struct link *link, struct ib_mr *mr)
{
	static struct ib_cqe cqe = { .done = register_done };
	struct ib_reg_wr wr = {
		.wr = { .wr_cqe = &cqe, .opcode = IB_WR_REG_MR },
		.mr = mr,
		.key = mr->rkey,
		.access = IB_ACCESS_REMOTE_READ,
	};
	int err = post(link, &wr.wr);

	wait_event(link->wait, !atomic_read(&link->in_flight));
	return err ?: READ_ONCE(link->state);
}

static void handle_queue_event(struct ib_event *event, void *link)
{
	if (event->event == IB_EVENT_QP_FATAL || event->event == IB_EVENT_QP_REQ_ERR ||
	    event->event == IB_EVENT_QP_ACCESS_ERR)
		link_fail(link, -ECONNRESET);
}

static int make_queue(struct link *link)
{
	struct ib_device *device = link->id->device;
	const struct ib_device_attr *limits = &device->attrs;
	struct ib_qp_init_attr queue = {
		.event_handler = handle_queue_event,
		.qp_context = link,
		.qp_type = IB_QPT_RC,
		.sq_sig_type = IB_SIGNAL_ALL_WR,
		.cap = { .max_send_wr = DEPTH, .max_recv_wr = 1, .max_recv_sge = 1 },
	};
	struct ib_pd *pd;
	struct ib_cq *cq;

	/* iWARP would need the reader's pages to be open to the peer. */
	if (!(limits->device_cap_flags & IB_DEVICE_MEM_MGT_EXTENSIONS) || rdma_protocol_iwarp(device, link->id->port_num))
		return -EOPNOTSUPP;
	link->batch_pages = min3(limits->max_sge_rd, limits->max_send_sge, BATCH_PAGES);
	link->key_pages = min(limits->max_fast_reg_page_list_len, MAX_KEY_PAGES);
	if (!link->batch_pages || !link->key_pages)
		return -EOPNOTSUPP;

	pd = ib_alloc_pd(device, 0); /* With no flags, it has no remote key for all of memory. */
	if (IS_ERR(pd))
		return PTR_ERR(pd);
	link->pd = pd;
	cq = ib_alloc_cq_any(device, link, DEPTH + 1, IB_POLL_SOFTIRQ);
	if (IS_ERR(cq))
		return PTR_ERR(cq);
	link->cq = cq;

	queue.send_cq = cq;
	queue.recv_cq = cq;
	queue.cap.max_send_sge = link->batch_pages;
	return rdma_create_qp(link->id, pd, &queue);
}

static int connect(struct link *link)
{
	struct rdma_conn_param terms = {
		.private_data = link->token,
		.private_data_len = sizeof(link->token),
		.initiator_depth = min(link->id->device->attrs.max_qp_init_rd_atom, 16),
		.retry_count = RETRIES,
	};

	return make_queue(link) ?: rdma_connect_locked(link->id, &terms);
}

static int accept(struct link *link, const struct rdma_conn_param *asked)
{
	struct rdma_conn_param terms = {
		.responder_resources = min_t(int, link->id->device->attrs.max_qp_rd_atom, asked->responder_resources),
	};

	return make_queue(link) ?: rdma_accept(link->id, &terms);
}

static bool is_expected(struct link *link, const struct rdma_conn_param *asked)
{
	return !link->id && !is_down(link) && asked->private_data_len >= sizeof(link->token) &&
	       !crypto_memneq(asked->private_data, link->token, sizeof(link->token));
}

static int handle_event(struct rdma_cm_id *id, struct rdma_cm_event *event)
{
	struct link *link = id->context;
	int refusal = 0, err = 0;

	mutex_lock(&link->lock);
	switch (event->event) {
	case RDMA_CM_EVENT_ADDR_RESOLVED:
		err = rdma_resolve_route(id, RESOLVE_MS);
		break;
	case RDMA_CM_EVENT_ROUTE_RESOLVED:
		if (!is_down(link))
			err = connect(link);
		break;
	case RDMA_CM_EVENT_CONNECT_REQUEST:
		if (is_expected(link, &event->param.conn)) {
			link->id = id;
			err = accept(link, &event->param.conn);
		} else {
			refusal = -ECONNREFUSED;
		}
		break;
	case RDMA_CM_EVENT_ESTABLISHED:
		cmpxchg(&link->state, -EINPROGRESS, 0);
		wake_up_all(&link->wait);
		break;
	case RDMA_CM_EVENT_REJECTED:
		err = -ECONNREFUSED;
		break;
	case RDMA_CM_EVENT_DEVICE_REMOVAL:
		err = -ENODEV;
		break;
	default:
		err = READ_ONCE(link->state) ? -EHOSTUNREACH : -ECONNRESET;
	}
	if (err)
		link_fail(link, err);
	mutex_unlock(&link->lock);
	return refusal;
}

static int await(struct link *link, unsigned long ms)
{
	if (ms > INT_MAX)
		return -EINVAL;
	if (wait_event_killable_timeout(link->wait, READ_ONCE(link->state) != -EINPROGRESS, msecs_to_jiffies(ms)) < 0)
		return -EINTR;
	return smp_load_acquire(&link->state) ?: link->key_pages; /* As in link_batch_pages(). */
}

static long link_ioctl(struct file *file, unsigned int command, unsigned long arg)
{
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;

	switch (command) {
	case MITOSIS_AWAIT:
		return await(file->private_data, arg);
	case MITOSIS_GRANT:
		return grant_new(file, (void __user *)arg);
	}
	return -ENOTTY;
}

static void link_free(struct link *link)
{
	link_fail(link, -ESHUTDOWN);
	/* Whoever failed it first may not have queued the work yet. */
	wait_for_completion(&link->is_shut);
	flush_work(&link->shut);
	kfree(link);
}

static int link_release(struct inode *inode, struct file *file)
{
	link_free(file->private_data);
	return 0;
}

static const struct file_operations link_fops = {
	.owner = THIS_MODULE,
	.unlocked_ioctl = link_ioctl,
	.release = link_release,
};

struct link *link_of(struct file *file)
{
	return file->f_op == &link_fops ? file->private_data : NULL;
}

static struct sockaddr *to_address(struct sockaddr_storage *out, const u8 ip[16], u16 port)
{
	struct sockaddr_in6 *v6 = (struct sockaddr_in6 *)out;
	struct sockaddr_in *v4 = (struct sockaddr_in *)out;
	struct in6_addr address;

	memcpy(&address, ip, sizeof(address));
	memset(out, 0, sizeof(*out));
	if (ipv6_addr_v4mapped(&address))
		*v4 = (struct sockaddr_in){ AF_INET, htons(port), { address.s6_addr32[3] } };
	else
		*v6 = (struct sockaddr_in6){ .sin6_family = AF_INET6, .sin6_port = htons(port), .sin6_addr = address };
	return (struct sockaddr *)out;
}

/* The caller holds the lock, which keeps link_shut() from destroying the id meanwhile. */
static int begin(struct link *link, struct mitosis_endpoints *ends, bool listen)
{
	struct rdma_cm_id *id = rdma_create_id(current->nsproxy->net_ns, handle_event, link, RDMA_PS_TCP, IB_QPT_RC);
	struct sockaddr_storage local, remote;
	int err;

	if (IS_ERR(id))
		return PTR_ERR(id);
	if (!listen) {
		link->id = id;
		return rdma_set_ack_timeout(id, ACK_TIMEOUT) ?:
		       rdma_resolve_addr(id, to_address(&local, ends->local, 0),
					 to_address(&remote, ends->remote, ends->port), RESOLVE_MS);
	}

	link->listener = id;
	err = rdma_bind_addr(id, to_address(&local, ends->local, 0));
	if (err || !id->device) /* A wildcard would listen on every device. */
		return err ?: -EADDRNOTAVAIL;
	/* The port lies in the same place in both families. */
	ends->port = ntohs(((struct sockaddr_in *)&id->route.addr.src_addr)->sin_port);
	return rdma_listen(id, 1);
}

int link_new(void __user *arg, bool listen)
{
	struct mitosis_endpoints ends;
	struct link *link;
	int ret;

	if (copy_from_user(&ends, arg, sizeof(ends)))
		return -EFAULT;
	if (memchr_inv(ends.padding, 0, sizeof(ends.padding)))
		return -EINVAL;
	link = kzalloc(sizeof(*link), GFP_KERNEL_ACCOUNT);
	if (!link)
		return -ENOMEM;
	link->state = -EINPROGRESS;
	memcpy(link->token, ends.token, sizeof(link->token));
	init_waitqueue_head(&link->wait);
	INIT_WORK(&link->shut, link_shut);
	init_completion(&link->is_shut);
	mutex_init(&link->lock);
	INIT_LIST_HEAD(&link->grants);

	mutex_lock(&link->lock);
	ret = begin(link, &ends, listen);
	mutex_unlock(&link->lock);
	if (!ret && listen && copy_to_user(arg, &ends, sizeof(ends)))
		ret = -EFAULT;
	ret = ret ?: anon_inode_getfd("mitosis-link", &link_fops, link, O_RDONLY | O_CLOEXEC);
	if (ret < 0)
		link_free(link);
	return ret;
}
