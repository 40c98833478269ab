//! From loci to the slots and blocks that a report names.
//!
//! A row's slot is its locus modulo the number of slots, so consecutive keys take consecutive slots and do not
//! collide. A block is a run of slots: often just one.

use foldhash::HashSet;

use super::{
    bits::{Reader, Writer},
    format::DecodeError,
    recency::Change,
};

/// The equal parts into which a zoned grid divides its slots.
pub const ZONES: usize = 64;
const MAX_SLOTS: u64 = 1 << 56;

/// The first number from `least` on that shares no factor with the usual steps between keys (2, 10, 1,000, 60 ...).
pub fn slots_from(least: u64) -> u64 {
    let mut slots = least;
    while [2, 3, 5, 7].iter().any(|&prime| slots.is_multiple_of(prime)) {
        slots += 1;
    }
    slots
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grid {
    slots: u64,
    blocks: u64,
    shape: Shape,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Shape {
    /// A block for each slot.
    Slots,
    /// Blocks of `2^shift` slots, from the `first` such block on. They need not cover every slot.
    Even { shift: u32, first: u64 },
    /// For each zone, its first block and the shift of its blocks.
    Zoned(Vec<(u64, u32)>),
}

impl Grid {
    pub fn slots(slots: u64) -> Self {
        Self { slots, blocks: slots, shape: Shape::Slots }
    }

    /// Every slot, in blocks of `2^shift`.
    pub fn even(slots: u64, shift: u32) -> Self {
        Self::window(slots, shift, 0, slots.div_ceil(1 << shift))
    }

    /// Some consecutive blocks of [`Grid::even`].
    pub fn window(slots: u64, shift: u32, first: u64, blocks: u64) -> Self {
        Self { slots, blocks, shape: Shape::Even { shift, first } }
    }

    /// Every slot, in blocks whose size depends on the zone.
    pub fn zoned(slots: u64, shifts: [u32; ZONES]) -> Self {
        let (mut blocks, mut zones) = (0, Vec::with_capacity(ZONES));
        for shift in shifts {
            zones.push((blocks, shift));
            blocks += zone_slots(slots).div_ceil(1 << shift);
        }
        Self { slots, blocks, shape: Shape::Zoned(zones) }
    }

    pub fn is_plain(&self) -> bool {
        self.shape == Shape::Slots
    }

    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The row's block, if the grid covers it.
    pub fn block(&self, locus: u64) -> Option<u64> {
        let slot = locus % self.slots;
        match &self.shape {
            Shape::Slots => Some(slot),
            Shape::Even { shift, first } => {
                (slot >> shift).checked_sub(*first).filter(|&block| block < self.blocks)
            }
            Shape::Zoned(zones) => {
                let width = zone_slots(self.slots);
                let (first, shift) = zones[(slot / width) as usize];
                Some(first + ((slot % width) >> shift))
            }
        }
    }

    /// Turns rows' changes into the last changes of at most `most` blocks. Both are newest first.
    pub fn last_changes(&self, rows: impl Iterator<Item = Change>, most: usize) -> Vec<Change> {
        let mut seen = HashSet::default();
        rows.filter_map(|row| Some(Change { key: self.block(row.key)?, ..row }))
            .filter(|block| seen.insert(block.key))
            .take(most)
            .collect()
    }

    pub fn write(&self, out: &mut Writer) {
        out.number(self.slots);
        match &self.shape {
            Shape::Slots => out.bits(0, 2),
            Shape::Even { shift, first } => {
                out.bits(1, 2);
                out.bits((*shift).into(), 6);
                out.number(*first);
                out.number(self.blocks);
            }
            Shape::Zoned(zones) => {
                out.bits(2, 2);
                zones.iter().for_each(|&(_, shift)| out.bits(shift.into(), 6));
            }
        }
    }

    pub fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let slots = input.number_up_to(MAX_SLOTS)?;
        match input.bits(2)? {
            _ if slots == 0 => Err(DecodeError::Damaged),
            0 => Ok(Self::slots(slots)),
            1 => Ok(Self::window(slots, input.bits(6)? as u32, input.number()?, input.number_up_to(slots)?)),
            2 => {
                let mut shifts = [0; ZONES];
                for shift in &mut shifts {
                    *shift = input.bits(6)? as u32;
                }
                Ok(Self::zoned(slots, shifts))
            }
            _ => Err(DecodeError::Damaged),
        }
    }
}

pub fn zone_slots(slots: u64) -> u64 {
    slots.div_ceil(ZONES as u64)
}
