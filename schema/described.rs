//! The OpenAPI schemas of the types that write their own JSON.

use std::borrow::Cow;

use utoipa::openapi::schema::{AnyOfBuilder, SchemaType};
use utoipa::openapi::{ArrayBuilder, ObjectBuilder, Ref, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use super::codec::Packed;
use super::value::Operand;
use super::{Key, Named, Position, Problem, Tag, Value};

/// utoipa takes any type spelt `Value` for untyped JSON, and wants generic ones derived. Aliases hide both.
pub type Scalar = Value;
pub type Values = Named<Value>;
pub type Operands = Named<Operand>;

/// Stands for a flattened `Option<Problem>`, which adds no field when it is `None`.
pub struct Refusal;

macro_rules! describe {
    ($($described:ty as $name:literal $(with $($part:ty),+)? => $schema:expr;)*) => {$(
        impl PartialSchema for $described {
            fn schema() -> RefOr<Schema> {
                $schema.into()
            }
        }

        impl ToSchema for $described {
            fn name() -> Cow<'static, str> {
                $name.into()
            }

            $(fn schemas(all: &mut Vec<(String, RefOr<Schema>)>) {
                $(collect::<$part>(all);)+
            })?
        }
    )*};
}

describe! {
    Position as "Position" => text("A place in the origin's history. Pass it on exactly as a reply gave it.");
    Tag as "Tag" => text("A hash of a row or a selection, equal on every station.");
    Packed as "Packed" => text("Bytes in the SDK's compact form, as base64.");
    Key as "Key" with Scalar => ArrayBuilder::new()
        .items(reference::<Scalar>())
        .description(Some("A value for each column of the key."));
    Scalar as "Value" => AnyOfBuilder::new()
        .item(ObjectBuilder::new().schema_type(SchemaType::from_iter([Type::Null, Type::Number, Type::String])))
        .item(ObjectBuilder::new().schema_type(Type::Boolean).description(Some("In requests: 1 or 0.")))
        .item(boxed("blob", "Bytes, as base64."))
        .item(boxed("text", "Text that is not valid UTF-8, as base64."))
        .item(boxed("real", "`inf`, `-inf` or `NaN`."))
        .description(Some("A stored value. Integers have 64 bits; a real always has a fraction or an exponent."));
    Operand as "Operand" with Scalar => AnyOfBuilder::new()
        .item(reference::<Scalar>())
        .item(
            boxed("key_of", "The `as` of an insert: in this transaction, or in the one of `client` and `seq`.")
                .property("client", String::schema())
                .property("seq", u64::schema()),
        )
        .description(Some("A value, or the key that the origin gives to an insert."));
    Values as "Values" with Scalar => by_column::<Scalar>();
    Operands as "Operands" with Operand => by_column::<Operand>();
    Refusal as "Refusal" with Problem => AnyOfBuilder::new()
        .item(reference::<Problem>())
        .item(ObjectBuilder::new().property("outcome", constant("committed")).required("outcome"))
        .description(Some("A decision that is not `committed` also has the fields of a problem."));
}

/// Adds the schema of `T`, and of all that it refers to.
pub fn collect<T: ToSchema>(all: &mut Vec<(String, RefOr<Schema>)>) {
    all.push((T::name().into(), T::schema()));
    T::schemas(all);
}

pub fn reference<T: ToSchema>() -> Ref {
    Ref::from_schema_name(T::name())
}

pub fn constant(word: &str) -> ObjectBuilder {
    ObjectBuilder::new().schema_type(Type::String).enum_values(Some([word]))
}

fn text(description: &str) -> ObjectBuilder {
    ObjectBuilder::new().schema_type(Type::String).description(Some(description))
}

fn boxed(field: &str, description: &str) -> ObjectBuilder {
    ObjectBuilder::new().property(field, text(description)).required(field)
}

fn by_column<T: ToSchema>() -> ObjectBuilder {
    ObjectBuilder::new()
        .additional_properties(Some(RefOr::<Schema>::from(reference::<T>())))
        .description(Some("By the column's name."))
}
