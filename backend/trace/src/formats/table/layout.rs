//! Which column of a table holds what, and in what unit.

use drowse_prefetch::SECTOR_BYTES;

use crate::options::Role;

/// What one of a column's values stands for, in nanoseconds or bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unit {
    Unknown,
    /// The usual meaning of the column's name, which its values may yet put in doubt.
    Likely(u64),
    Known(u64),
    /// DiskSim counts milliseconds, and MQSim writes the same layout in nanoseconds.
    MillisOrNanos,
}

pub(super) const BYTES: Unit = Unit::Known(1);
pub(super) const SECTORS: Unit = Unit::Known(SECTOR_BYTES);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Column {
    pub role: Role,
    pub index: usize,
    pub unit: Unit,
}

#[derive(Clone, Debug)]
pub(super) struct Layout {
    pub format: &'static str,
    pub columns: Vec<Column>,
}

impl Layout {
    pub const REQUIRED: [Role; 4] = [Role::Time, Role::Op, Role::Offset, Role::Size];

    pub fn column(&self, role: Role) -> Option<&Column> {
        self.columns.iter().find(|column| column.role.slot() == role)
    }

    /// The first role that it needs and lacks.
    pub fn missing(&self) -> Option<Role> {
        Self::REQUIRED.into_iter().find(|&role| self.column(role).is_none())
    }

    /// The cells of `rows` that have this role.
    pub fn cells<'a>(&self, role: Role, rows: &[Vec<&'a [u8]>]) -> Vec<&'a [u8]> {
        let index = self.column(role).map(|column| column.index);
        rows.iter().filter_map(|row| row.get(index?).copied()).collect()
    }
}
