//! The top of the stack: turns a guest's request into operations, one after another, and completes it.

use drowse_prefetch::{Extent, PAGE_BYTES, SECTOR_BYTES};
use slab::Slab;

use crate::bus::{BlockIo, Bus, MAX_PIECE_BYTES, Message, Tag};
use crate::order::Order;
use crate::{Action, Buffer, Cause, Completion, Kind, Mem, Reason, Request, RequestCounts, Status};

struct Open {
    request: Request,
    /// The part not yet sent down.
    rest: Extent,
    owes_flush: bool,
}

pub(crate) struct Front {
    open: Slab<Open>,
    /// Caches need overlapping requests kept apart and long ones cut up. A bare drive does not.
    order: Option<Order>,
    pub counts: RequestCounts,
}

impl Front {
    pub fn new(cached: bool) -> Self {
        Self {
            open: Slab::new(),
            order: cached.then(Order::default),
            counts: RequestCounts::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    #[inline]
    pub fn submit(&mut self, bus: &mut Bus, request: Request) {
        self.counts.count_request(&request);
        let rest = match request.kind {
            Kind::Flush => Extent::default(),
            // Only traces of disks with smaller sectors are changed by this.
            _ if self.order.is_some() && request.extent.len > 0 => {
                request.extent.widened_to(SECTOR_BYTES)
            }
            _ => request.extent,
        };
        let owes_flush =
            request.kind == Kind::Flush || request.write_through && request.kind.changes_data();
        let key = self.open.insert(Open { request, rest, owes_flush });
        if self.order.as_mut().is_none_or(|order| order.claim(key, request.kind, rest)) {
            self.finished(bus, key, Status::Ok);
        }
    }

    /// Takes the next step of a request whose last one ended with `status`.
    #[inline]
    pub fn finished(&mut self, bus: &mut Bus, key: usize, status: Status) {
        let open = &mut self.open[key];
        let request = open.request;
        let mut io = BlockIo {
            tag: Tag::Front(key),
            kind: request.kind,
            extent: open.rest,
            mem: Mem::start_of(Buffer::Guest(request.id))
                .at(open.rest.offset.saturating_sub(request.extent.offset)),
            cause: Cause { reason: Reason::NoCache, request: Some(request) },
        };
        if status == Status::Ok && open.rest.len > 0 {
            if self.order.is_some() && matches!(request.kind, Kind::Read | Kind::Write) {
                io.extent.len = io.extent.len.min(MAX_PIECE_BYTES - io.extent.offset % PAGE_BYTES);
            }
            open.rest = Extent::new(io.extent.end(), open.rest.len - io.extent.len);
            bus.send(Message::BelowFront(io));
        } else if status == Status::Ok && std::mem::take(&mut open.owes_flush) {
            let cause = io.cause.because(Reason::Flush);
            bus.send(Message::BelowFront(BlockIo {
                kind: Kind::Flush,
                extent: Extent::default(),
                cause,
                ..io
            }));
        } else {
            self.open.remove(key);
            self.counts.failed += u64::from(status == Status::Failed);
            bus.actions.push_back(Action::Complete(Completion {
                request,
                status,
                due: bus.due,
                at: bus.now,
            }));
            if let Some(order) = &mut self.order {
                for next in order.release(key) {
                    bus.finish(Tag::Front(next), Status::Ok);
                }
            }
        }
    }
}
