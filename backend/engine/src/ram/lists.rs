//! Doubly linked lists over slot numbers. A slot is on at most one of them.

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum List {
    /// Clean pages, the next to evict first.
    Evictable,
    /// The prefetch cache: clean pages that a plan expects to be read, roughly soonest first.
    Protected,
    /// Slots that hold nothing.
    Free,
}

#[derive(Clone, Copy)]
struct Link {
    list: Option<List>,
    /// The neighbours towards the front and towards the back.
    next: [u32; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Front,
    Back,
}

pub(super) struct Lists {
    links: Vec<Link>,
    ends: [[u32; 2]; 3],
    lens: [u64; 3],
}

impl Lists {
    pub fn new() -> Self {
        Self { links: Vec::new(), ends: [[NONE; 2]; 3], lens: [0; 3] }
    }

    /// Adds a slot that is on no list.
    pub fn grow(&mut self) {
        self.links.push(Link { list: None, next: [NONE; 2] });
    }

    pub fn len(&self, list: List) -> u64 {
        self.lens[list as usize]
    }

    pub fn list_of(&self, slot: u32) -> Option<List> {
        self.links[slot as usize].list
    }

    pub fn front(&self, list: List) -> Option<u32> {
        Some(self.ends[list as usize][End::Front as usize]).filter(|&slot| slot != NONE)
    }

    /// Moves a slot to one end of a list.
    pub fn put(&mut self, slot: u32, list: List, end: End) {
        self.unlink(slot);
        let (near, far) = (end as usize, 1 - end as usize);
        let ends = &mut self.ends[list as usize];
        let mut link = Link { list: Some(list), next: [NONE; 2] };
        link.next[far] = ends[near];
        match ends[near] {
            NONE => ends[far] = slot,
            neighbour => self.links[neighbour as usize].next[near] = slot,
        }
        ends[near] = slot;
        self.links[slot as usize] = link;
        self.lens[list as usize] += 1;
    }

    pub fn unlink(&mut self, slot: u32) {
        let Link { list: Some(list), next } = self.links[slot as usize] else { return };
        for (side, other) in [(0, 1), (1, 0)] {
            match next[side] {
                NONE => self.ends[list as usize][side] = next[other],
                neighbour => self.links[neighbour as usize].next[other] = next[other],
            }
        }
        self.links[slot as usize].list = None;
        self.lens[list as usize] -= 1;
    }
}
