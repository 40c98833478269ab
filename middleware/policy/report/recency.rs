//! The last change of each key, in order of position, within a fixed capacity.

use foldhash::HashMap;

/// A key (a locus, a table or a block) and the position of its last change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    pub key: u64,
    pub position: u64,
}

struct Node {
    change: Change,
    newer: u32,
    older: u32,
}

/// The node that closes the ring: its `older` is the newest change, and its `newer` the oldest.
const ENDS: u32 = 0;

/// A linked list in a vector, so that a key that changes often takes one place and constant time.
pub struct Recency {
    nodes: Vec<Node>,
    places: HashMap<u64, u32>,
    capacity: usize,
    floor: u64,
}

impl Recency {
    pub fn new(capacity: usize, floor: u64) -> Self {
        let ends = Node { change: Change { key: 0, position: floor }, newer: ENDS, older: ENDS };
        Self { nodes: vec![ends], places: HashMap::default(), capacity, floor }
    }

    /// Every change after this position is remembered.
    pub fn floor(&self) -> u64 {
        self.floor
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }

    /// The position of the newest change, or the floor.
    pub fn latest(&self) -> u64 {
        self.node(self.node(ENDS).older).change.position
    }

    pub fn last_change(&self, key: u64) -> Option<u64> {
        self.places.get(&key).map(|&place| self.node(place).change.position)
    }

    /// Notes a change. One that comes out of order is moved up to the newest, which can only add doubt.
    pub fn touch(&mut self, key: u64, position: u64) {
        let change = Change { key, position: position.max(self.latest()) };
        let place = self.places.get(&key).copied().unwrap_or_else(|| self.admit(change));
        let Node { newer, older, .. } = *self.node(place);
        self.link(newer, older);
        self.link(place, self.node(ENDS).older);
        self.link(ENDS, place);
        self.nodes[place as usize].change = change;
    }

    /// The keys that changed after `position`, newest first.
    pub fn after(&self, position: u64) -> impl Iterator<Item = Change> + '_ {
        std::iter::successors(Some(self.node(ENDS).older), |&place| Some(self.node(place).older))
            .take_while(|&place| place != ENDS)
            .map(|place| self.node(place).change)
            .take_while(move |change| change.position > position)
    }

    /// Finds a node for a new key: a fresh one, or that of the oldest key.
    fn admit(&mut self, change: Change) -> u32 {
        let place = if self.len() < self.capacity {
            let place = self.nodes.len() as u32;
            self.nodes.push(Node { change, newer: place, older: place });
            place
        } else {
            let place = self.node(ENDS).newer;
            let forgotten = self.node(place).change;
            self.places.remove(&forgotten.key);
            self.floor = forgotten.position;
            place
        };
        self.places.insert(change.key, place);
        place
    }

    fn link(&mut self, newer: u32, older: u32) {
        self.nodes[newer as usize].older = older;
        self.nodes[older as usize].newer = newer;
    }

    fn node(&self, place: u32) -> &Node {
        &self.nodes[place as usize]
    }
}
