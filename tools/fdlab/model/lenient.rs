//! JSON scalars, however another language's library wrote them.

use kvnode_values::cause::Cause;
use serde::Deserialize;
use serde::de::{Deserializer, Visitor};
use serde_json::Value;
use std::borrow::Cow;
use std::fmt;

/// A number, however another language wrote it: `5`, `5.0`, `"5"`; or absent.
#[derive(Clone, Copy, Debug, Default)]
pub struct LenientNumber(pub Option<f64>);

/// A name, even one that was written as a number; empty if absent.
#[derive(Debug, Default)]
pub struct LenientText<'a>(pub Cow<'a, str>);

/// A verdict's `cause`, if it is one of ours.
#[derive(Clone, Copy, Debug, Default)]
pub struct LenientCause(pub Option<Cause>);

impl LenientCause {
    /// Whether the verdict rests on evidence of a crash, and so had no deadline.
    pub fn is_crash(self) -> bool {
        matches!(self.0, Some(Cause::Refused | Cause::Replaced))
    }
}

impl<'de> Deserialize<'de> for LenientCause {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        Ok(Self(Cause::deserialize(Value::deserialize(source)?).ok()))
    }
}

/// For an optional field whose `null` differs from its absence.
pub fn keep_null<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    source: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(source).map(Some)
}

impl LenientNumber {
    /// Go and Java write 0 for a field that was never set.
    pub(crate) fn unless_zero(self) -> Option<f64> {
        self.0.filter(|&number| number != 0.0)
    }
}

/// Turns `5.0` and `"5"` into `5`.
pub(crate) fn plain_numbers(value: &mut Value) {
    match (LenientNumber::deserialize(&*value), value) {
        (_, Value::Object(fields)) => fields.values_mut().for_each(plain_numbers),
        (Ok(LenientNumber(Some(number))), value) if number.fract() == 0.0 => {
            *value = (number as i64).into()
        }
        (Ok(LenientNumber(Some(number))), value) => *value = number.into(),
        _ => {}
    }
}

/// Any JSON value but an array or an object. Booleans count as nothing.
enum Scalar<'a> {
    Number(f64),
    Text(Cow<'a, str>),
    Nothing,
}

/// Reads a `Scalar`, borrowing its text where it can.
struct ScalarVisitor;

impl<'de> Visitor<'de> for ScalarVisitor {
    type Value = Scalar<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a number, a string or null")
    }

    fn visit_u64<E>(self, value: u64) -> Result<Self::Value, E> {
        Ok(Scalar::Number(value as f64))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Self::Value, E> {
        Ok(Scalar::Number(value as f64))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Self::Value, E> {
        Ok(Scalar::Number(value))
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Self::Value, E> {
        Ok(Scalar::Text(text.into()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Scalar::Text(text.to_owned().into()))
    }

    fn visit_bool<E>(self, _: bool) -> Result<Self::Value, E> {
        Ok(Scalar::Nothing)
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(Scalar::Nothing)
    }
}

impl<'de> Deserialize<'de> for LenientNumber {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let number = match source.deserialize_any(ScalarVisitor)? {
            Scalar::Number(number) => Some(number),
            Scalar::Text(text) => text.trim().parse().ok(),
            Scalar::Nothing => None,
        };
        // Past this a float no longer holds every whole number, and no real time or count is here.
        Ok(Self(number.filter(|number: &f64| number.abs() < 9e15)))
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for LenientText<'a> {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        Ok(Self(match source.deserialize_any(ScalarVisitor)? {
            Scalar::Number(number) => number.to_string().into(),
            Scalar::Text(text) => text,
            Scalar::Nothing => "".into(),
        }))
    }
}
