//! A report as it travels, and what a client learns from it. docs/broadcast.md gives the layout.

use super::{
    bits::{Reader, Writer},
    history::MAX_ROWS,
    layer::Layer,
};

const MAGIC: u64 = u16::from_le_bytes(*b"hR") as u64;
const VERSION: u8 = 1;
const MAX_LAYERS: u64 = 64;
/// Over all layers. At 24 bytes each, this keeps a decoded report to about 12 MB.
const MAX_BLOCKS: u64 = 2 * MAX_ROWS as u64;

/// Which history a report is about, and when it was made. Carried as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// The history that the positions belong to.
    pub epoch: u64,
    /// The report covers the changes up to here.
    pub position: u64,
    /// Tells this position from the same number in a restored origin.
    pub mark: u32,
    /// Identifies the schema, as a user who is no admin sees it.
    pub schema: u64,
    /// When the origin last vouched for the position.
    pub vouched_ms: u64,
    /// The time from one report to the next.
    pub period_ms: u64,
}

/// Why some bytes are not a report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the reply is not a report; check the station's URL and any proxy in between")]
    NotAReport,
    #[error("the report has format {0}, but this hotcell reads format {VERSION}; upgrade the client")]
    Version(u8),
    #[error("the report is cut short; fetch it again")]
    Truncated,
    #[error("the report is damaged; fetch it again")]
    Damaged,
}

/// A report of any scheme.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub(super) stamp: Stamp,
    /// How far back it reaches; never above the stamp's position.
    pub(super) floor: u64,
    /// Clients from here up to the floor are asked for their position.
    pub(super) asks_from: u64,
    pub(super) tables: Layer,
    pub(super) whole_tables: Layer,
    /// Each one that clears a row does so up to its ceiling, from where a later one may go on.
    pub(super) layers: Vec<Layer>,
}

impl Report {
    /// Reads a report from bytes that need not be trusted.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut input = Reader::new(bytes);
        if input.bits(16) != Ok(MAGIC) {
            return Err(DecodeError::NotAReport);
        }
        match input.bits(8)? as u8 {
            VERSION => {}
            other => return Err(DecodeError::Version(other)),
        }
        let stamp = Stamp {
            epoch: input.bits(64)?,
            schema: input.bits(64)?,
            mark: input.bits(32)? as u32,
            position: input.number()?,
            vouched_ms: input.number()?,
            period_ms: input.number()?,
        };
        let floor = stamp.position - input.number_up_to(stamp.position)?;
        let asks_from = floor - input.number_up_to(floor)?;
        let mut allowance = MAX_BLOCKS;
        let mut table_layer = || match input.flag()? {
            true => Layer::read(&mut input, stamp.position, &mut allowance),
            false => Ok(Layer::empty(floor)),
        };
        let (tables, whole_tables) = (table_layer()?, table_layer()?);
        if !(tables.is_plain() && whole_tables.is_plain()) {
            return Err(DecodeError::Damaged);
        }
        let layers = (0..input.number_up_to(MAX_LAYERS)?)
            .map(|_| Layer::read(&mut input, stamp.position, &mut allowance))
            .collect::<Result<_, _>>()?;
        input.finish()?;
        Ok(Self { stamp, floor, asks_from, tables, whole_tables, layers })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let (mut out, stamp) = (Writer::default(), self.stamp);
        out.bits(MAGIC, 16);
        out.bits(VERSION.into(), 8);
        out.bits(stamp.epoch, 64);
        out.bits(stamp.schema, 64);
        out.bits(stamp.mark.into(), 32);
        out.number(stamp.position);
        out.number(stamp.vouched_ms);
        out.number(stamp.period_ms);
        out.number(stamp.position - self.floor);
        out.number(self.floor - self.asks_from);
        for layer in [&self.tables, &self.whole_tables] {
            let needed = !layer.clears_all(self.floor);
            out.flag(needed);
            if needed {
                layer.write(&mut out, stamp.position);
            }
        }
        // When no table changed, no row is looked up.
        let layers = if self.tables.clears_all(self.floor) { &[] } else { &self.layers[..] };
        out.number(layers.len() as u64);
        layers.iter().for_each(|layer| layer.write(&mut out, stamp.position));
        out.finish()
    }

    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// What a client that was current at `position` must doubt, to be current at the stamp's position.
    pub fn since(&self, position: u64) -> Doubts<'_> {
        Doubts { report: self, position }
    }

    /// Whether a client at `position` should send that to the station, and wait for one more report.
    pub fn asks_for_position(&self, position: u64) -> bool {
        (self.asks_from..self.floor).contains(&position)
    }

    /// For the first layer of rows: the length of the bit sequences below the top one, and the number of dates.
    #[cfg(feature = "cli")]
    pub fn nesting(&self) -> (u64, usize) {
        self.layers.first().map_or((0, 0), Layer::nesting)
    }
}

/// What one client must doubt.
#[derive(Clone, Copy, Debug)]
pub struct Doubts<'a> {
    report: &'a Report,
    position: u64,
}

impl Doubts<'_> {
    /// The report does not reach back that far. Every row and table is then in doubt.
    pub fn everything(&self) -> bool {
        self.position < self.report.floor
    }

    /// No row and no table is in doubt.
    pub fn nothing(&self) -> bool {
        self.is_current() || !self.everything() && self.report.tables.clears_all(self.position)
    }

    /// Whether any row of the table may have changed.
    pub fn table(&self, table: u64) -> bool {
        self.everything() || !self.is_current() && !self.report.tables.clears(table, self.position)
    }

    /// Whether this row may have changed.
    pub fn row(&self, table: u64, locus: u64) -> bool {
        let Self { report, position } = *self;
        let advance = |clear_to: u64, layer: &Layer| match layer.clears(locus, clear_to) {
            true => clear_to.max(layer.ceiling()),
            false => clear_to,
        };
        let cleared = || {
            report.whole_tables.clears(table, position)
                && report.layers.iter().fold(position, advance) == u64::MAX
        };
        self.everything() || self.table(table) && !cleared()
    }

    fn is_current(&self) -> bool {
        self.position >= self.report.stamp.position
    }
}
