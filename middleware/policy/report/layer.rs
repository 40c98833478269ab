//! The changed blocks of one grid, each with a position that its last change does not exceed.
//!
//! This is a timestamp list and a set of bit sequences at once. The blocks are the top sequence; those that share
//! a date form a group; and each further sequence marks the blocks of the one above that are in a newer group.

use super::{
    bits::{Reader, Writer},
    format::DecodeError,
    grid::Grid,
    recency::Change,
};

/// How changes are grouped. Each is dated as the newest of its group.
#[derive(Clone, Copy)]
pub enum Dating<'a> {
    /// A group for each position.
    Exact,
    /// The older half, then the older half of the rest, and so on.
    Halving,
    /// Groups that end at these positions, in any order. With none, there is one group.
    Cuts(&'a [u64]),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layer {
    grid: Grid,
    /// Every block that changed after this position is listed.
    floor: u64,
    /// Except for the rows whose last change is above this one, which another layer must answer for.
    ceiling: u64,
    /// The groups' dates, rising, and all above the floor.
    dates: Vec<u64>,
    /// Blocks, rising, each with its group.
    marks: Vec<(u64, u32)>,
}

impl Layer {
    /// `changes` are the last changes of distinct blocks, newest first, and include all that are above `floor`.
    pub fn new(grid: Grid, floor: u64, changes: &[Change], dating: Dating<'_>) -> Self {
        let newer_than = |position: u64| changes.partition_point(|change| change.position > position);
        let mut left = newer_than(floor);
        let (mut dates, mut marks) = (Vec::new(), Vec::with_capacity(left));
        while left > 0 {
            let oldest = changes[left - 1].position;
            let newer = newer_than(match dating {
                Dating::Exact => oldest,
                Dating::Halving => changes[left / 2].position,
                Dating::Cuts(cuts) => {
                    cuts.iter().copied().filter(|&cut| cut >= oldest).min().unwrap_or(u64::MAX)
                }
            });
            marks.extend(changes[newer..left].iter().map(|change| (change.key, dates.len() as u32)));
            dates.push(changes[newer].position);
            left = newer;
        }
        marks.sort_unstable();
        Self { grid, floor, ceiling: u64::MAX, dates, marks }
    }

    /// Says that nothing changed after `floor`.
    pub fn empty(floor: u64) -> Self {
        Self::new(Grid::slots(1), floor, &[], Dating::Exact)
    }

    pub fn up_to(self, ceiling: u64) -> Self {
        Self { ceiling, ..self }
    }

    /// Whether it has a block for each slot and no ceiling, and so answers for every key by itself.
    pub fn is_plain(&self) -> bool {
        self.grid.is_plain() && self.ceiling == u64::MAX
    }

    pub fn ceiling(&self) -> u64 {
        self.ceiling
    }

    pub fn floor(&self) -> u64 {
        self.floor
    }

    /// Whether this layer proves that the row or table has not last changed between `position` and the ceiling.
    pub fn clears(&self, locus: u64, position: u64) -> bool {
        position >= self.floor
            && self.grid.block(locus).is_some_and(|block| {
                match self.marks.binary_search_by_key(&block, |&(block, _)| block) {
                    Ok(found) => self.dates[self.marks[found].1 as usize] <= position,
                    Err(_) => true,
                }
            })
    }

    /// Whether it proves that of everything that it covers.
    pub fn clears_all(&self, position: u64) -> bool {
        position >= *self.dates.last().unwrap_or(&self.floor)
    }

    /// The length of the bit sequences below the top one, and the number of groups.
    pub fn nesting(&self) -> (u64, usize) {
        let sequences = self.dates.len().saturating_sub(1) as u64;
        (self.marks.iter().map(|&(_, group)| sequences.min(u64::from(group) + 1)).sum(), self.dates.len())
    }

    /// Positions are written as distances, which are short, starting from `base`.
    pub fn write(&self, out: &mut Writer, base: u64) {
        self.grid.write(out);
        out.number(base.wrapping_sub(self.floor));
        out.flag(self.ceiling < u64::MAX);
        if self.ceiling < u64::MAX {
            out.number(base.wrapping_sub(self.ceiling));
        }
        out.number(self.marks.len() as u64);
        if self.marks.is_empty() {
            return;
        }
        out.number(self.dates.len() as u64 - 1);
        let mut previous = self.floor;
        for &date in &self.dates {
            out.number(date - previous - 1);
            previous = date;
        }
        self.write_blocks(out);
        self.write_groups(out);
    }

    /// Writes the gaps between blocks. At width 0 the code is a plain bit sequence, and above it a list of ids.
    fn write_blocks(&self, out: &mut Writer) {
        let gaps = || {
            self.marks.iter().scan(0, |next, &(block, _)| Some(block - std::mem::replace(next, block + 1)))
        };
        let count = self.marks.len() as u64;
        let guess = (gaps().sum::<u64>() / count).max(1).ilog2();
        let length = |width: &u32| gaps().map(|gap| (gap >> width) + u64::from(*width)).sum::<u64>();
        let width = (guess.saturating_sub(1)..=guess + 1).min_by_key(length).unwrap_or(guess);
        out.bits(width.into(), 6);
        gaps().for_each(|gap| out.rice(gap, width));
    }

    /// Writes nested bit sequences, or each block's group as a number if that is shorter.
    fn write_groups(&self, out: &mut Writer) {
        let width = group_width(self.dates.len());
        let nested = self.nesting().0 <= self.marks.len() as u64 * u64::from(width);
        out.flag(nested);
        let mut groups: Vec<u32> = self.marks.iter().map(|&(_, group)| group).collect();
        if !nested {
            return groups.into_iter().for_each(|group| out.bits(group.into(), width));
        }
        for sequence in 1..self.dates.len() as u32 {
            groups.iter().for_each(|&group| out.flag(group >= sequence));
            groups.retain(|&group| group >= sequence);
        }
    }

    /// Reads a layer, and takes its blocks from `allowance`. Memory grows only as input is consumed.
    pub fn read(input: &mut Reader<'_>, base: u64, allowance: &mut u64) -> Result<Self, DecodeError> {
        let grid = Grid::read(input)?;
        let floor = base.wrapping_sub(input.number()?);
        let ceiling = if input.flag()? { base.wrapping_sub(input.number()?) } else { u64::MAX };
        let count = input.number_up_to(*allowance)?;
        *allowance -= count;
        let mut layer = Self { grid, floor, ceiling, dates: Vec::new(), marks: Vec::new() };
        if count == 0 {
            return Ok(layer);
        }
        let mut date = floor;
        for _ in 0..=input.number_up_to(count - 1)? {
            date = date
                .checked_add(input.number()?)
                .and_then(|date| date.checked_add(1))
                .ok_or(DecodeError::Damaged)?;
            layer.dates.push(date);
        }
        let (width, mut next) = (input.bits(6)? as u32, 0u64);
        for _ in 0..count {
            let block = next.saturating_add(input.rice(width)?);
            if block >= layer.grid.blocks() {
                return Err(DecodeError::Damaged);
            }
            layer.marks.push((block, 0));
            next = block + 1;
        }
        layer.read_groups(input)?;
        Ok(layer)
    }

    fn read_groups(&mut self, input: &mut Reader<'_>) -> Result<(), DecodeError> {
        let groups = self.dates.len();
        if !input.flag()? {
            for (_, group) in &mut self.marks {
                *group = input.bits(group_width(groups))? as u32;
                if *group as usize >= groups {
                    return Err(DecodeError::Damaged);
                }
            }
            return Ok(());
        }
        let mut marked: Vec<&mut u32> = self.marks.iter_mut().map(|(_, group)| group).collect();
        for sequence in 1..groups as u32 {
            for group in &mut marked {
                **group += input.bits(1)? as u32;
            }
            marked.retain(|group| **group == sequence);
        }
        Ok(())
    }
}

fn group_width(groups: usize) -> u32 {
    groups.next_power_of_two().ilog2()
}
