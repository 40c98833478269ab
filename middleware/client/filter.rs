//! How an app names a selection, and passes parameters.

use crate::schema::Value;
use crate::schema::message::{OrderSpec, SelectionSpec};

/// Which rows of a table to select or pin. Made by [`filter`] or [`Filter::all`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Filter(SelectionSpec);

/// The rows that match a subset of SQL's WHERE, with a parameter for each `?`.
pub fn filter(text: impl Into<String>, params: impl Params) -> Filter {
    Filter(SelectionSpec {
        filter: Some(text.into()),
        params: params.into_values(),
        ..SelectionSpec::default()
    })
}

impl Filter {
    /// Every row.
    pub fn all() -> Filter {
        Filter::default()
    }

    /// In this order, such as `"Total DESC, InvoiceDate"`. The key breaks ties.
    pub fn order(self, columns: &str) -> Filter {
        Filter(SelectionSpec { order: Some(OrderSpec::Text(columns.to_owned())), ..self.0 })
    }

    /// At most this many rows to a page.
    pub fn limit(self, rows: usize) -> Filter {
        Filter(SelectionSpec { limit: Some(rows), ..self.0 })
    }

    /// The page that follows the one that gave this cursor.
    pub fn cursor(self, cursor: impl Into<String>) -> Filter {
        Filter(SelectionSpec { cursor: Some(cursor.into()), ..self.0 })
    }

    pub(super) fn on(self, table: &str) -> SelectionSpec {
        SelectionSpec { table: table.to_owned(), ..self.0 }
    }
}

/// The parameters of a filter or a query: `[]`, `[7]`, `(7, "text")`, a vector or a slice.
pub trait Params {
    /// The values, in order.
    fn into_values(self) -> Vec<Value>;
}

impl Params for () {
    fn into_values(self) -> Vec<Value> {
        Vec::new()
    }
}

/// The only empty array that counts, so that `[]` needs no type.
impl Params for [Value; 0] {
    fn into_values(self) -> Vec<Value> {
        Vec::new()
    }
}

impl<T: Into<Value>> Params for Vec<T> {
    fn into_values(self) -> Vec<Value> {
        self.into_iter().map(Into::into).collect()
    }
}

impl<T: Into<Value> + Clone> Params for &[T] {
    fn into_values(self) -> Vec<Value> {
        self.to_vec().into_values()
    }
}

macro_rules! arrays_are_params {
    ($($length:literal)*) => {$(
        impl<T: Into<Value>> Params for [T; $length] {
            fn into_values(self) -> Vec<Value> {
                self.map(Into::into).into()
            }
        }
    )*};
}
arrays_are_params!(1 2 3 4 5 6 7 8 9 10 11 12);

macro_rules! tuples_are_params {
    ($(($($part:ident $index:tt),*))*) => {$(
        impl<$($part: Into<Value>),*> Params for ($($part,)*) {
            fn into_values(self) -> Vec<Value> {
                vec![$(self.$index.into()),*]
            }
        }
    )*};
}
tuples_are_params!((A 0) (A 0, B 1) (A 0, B 1, C 2) (A 0, B 1, C 2, D 3) (A 0, B 1, C 2, D 3, E 4));
