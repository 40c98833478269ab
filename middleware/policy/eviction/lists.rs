//! Doubly linked lists of slots, threaded through one vector. A slot is in at most one of the `N` lists.

use super::Slot;

#[derive(Clone, Copy)]
struct Node {
    older: u32,
    newer: u32,
}

/// Each list is a ring through its own head. The heads are the first `N` nodes, and the slots follow.
pub(super) struct Lists<const N: usize> {
    nodes: Vec<Node>,
}

impl<const N: usize> Default for Lists<N> {
    fn default() -> Self {
        Self { nodes: (0..N as u32).map(|head| Node { older: head, newer: head }).collect() }
    }
}

impl<const N: usize> Lists<N> {
    /// Makes a slot that is in no list the newest of `list`.
    pub fn push(&mut self, list: usize, slot: Slot) {
        let index = slot + N as u32;
        let node = Node { older: self.nodes[list].older, newer: list as u32 };
        super::put(&mut self.nodes, index, node);
        self.nodes[node.older as usize].newer = index;
        self.nodes[list].older = index;
    }

    pub fn unlink(&mut self, slot: Slot) {
        let Node { older, newer } = self.nodes[slot as usize + N];
        self.nodes[older as usize].newer = newer;
        self.nodes[newer as usize].older = older;
    }

    pub fn oldest(&self, list: usize) -> Option<Slot> {
        self.nodes[list].newer.checked_sub(N as u32)
    }

    /// The slots of a list, oldest first, after checking that its links agree in both directions.
    #[cfg(test)]
    pub fn check(&self, list: usize) -> Vec<Slot> {
        let (mut slots, mut index) = (Vec::new(), list);
        loop {
            let newer = self.nodes[index].newer as usize;
            assert_eq!(self.nodes[newer].older as usize, index);
            if newer == list {
                return slots;
            }
            slots.push((newer - N) as Slot);
            index = newer;
        }
    }
}
