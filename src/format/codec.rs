//! The binary encoding: bincode's standard configuration, with each type's layout spelt out.
//!
//! This is the only file that names `bincode`, so the golden frames can guard a swap.

use std::{
    borrow::Cow,
    net::{IpAddr, SocketAddr},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::extension::{Found, Trailer};

/// The most that one payload may occupy.
pub const MAX_ENCODED: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error(transparent)]
    Encoding(#[from] bincode::error::DecodeError),
    #[error("{0} has no variant {1}")]
    Variant(&'static str, u32),
    #[error("{0}")]
    Invalid(&'static str),
}

/// A type that has a place in a frame or a record.
pub trait Layout: Sized {
    /// Appends its part of the body, and adds to `trailer` what the body has no room for.
    fn write(&self, body: &mut Vec<u8>, trailer: &mut Trailer);

    /// Takes its part from the front of `body`.
    fn read(body: &mut &[u8]) -> Result<Self, DecodeError>;

    /// Completes a value that has just been read, from the extensions that followed the body.
    fn complete(&mut self, _found: &mut Found<'_>) -> Result<(), DecodeError> {
        Ok(())
    }
}

pub fn put(value: &(impl Serialize + ?Sized), buffer: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, buffer, bincode::config::standard())
        .expect("our types have known lengths, and a Vec takes any write");
}

/// Strings and bytes are taken as borrowed, so that a false length cannot cause an allocation.
pub fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T, DecodeError> {
    let (value, len) = bincode::serde::borrow_decode_from_slice(bytes, bincode::config::standard())?;
    *bytes = &bytes[len..];
    Ok(value)
}

/// Serde writes a plain slice one byte at a time.
pub fn put_bytes(bytes: &[u8], buffer: &mut Vec<u8>) {
    put(&(bytes.len() as u64), buffer);
    buffer.extend_from_slice(bytes);
}

macro_rules! primitives {
    ($($type:ty),*) => {$(
        impl Layout for $type {
            fn write(&self, body: &mut Vec<u8>, _: &mut Trailer) {
                put(self, body);
            }

            fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
                take(body)
            }
        }
    )*};
}

primitives!(bool, u8, u16, u32, u64, f64, [f64; 2], Range<u32>, IpAddr, SocketAddr);

impl<const N: usize> Layout for [u8; N] {
    fn write(&self, body: &mut Vec<u8>, _: &mut Trailer) {
        body.extend_from_slice(self);
    }

    fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
        let (array, rest) = body.split_first_chunk().ok_or(DecodeError::Invalid("it ends inside an array"))?;
        *body = rest;
        Ok(*array)
    }
}

/// Gives a layout to each kind of text. `$own` copies what has been read.
macro_rules! texts {
    ($($type:ty, $own:expr;)*) => {$(
        impl Layout for $type {
            fn write(&self, body: &mut Vec<u8>, _: &mut Trailer) {
                put_bytes(self.as_bytes(), body);
            }

            fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
                take::<&str>(body).map($own)
            }
        }
    )*};
}

texts! {
    String, Self::from;
    Arc<str>, Self::from;
    Cow<'static, str>, |text| Self::Owned(text.into());
}

impl Layout for Bytes {
    fn write(&self, body: &mut Vec<u8>, _: &mut Trailer) {
        put_bytes(self, body);
    }

    fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
        take(body).map(Self::copy_from_slice)
    }
}

impl<T: Layout> Layout for Option<T> {
    fn write(&self, body: &mut Vec<u8>, trailer: &mut Trailer) {
        put(&self.is_some(), body);
        self.iter().for_each(|value| value.write(body, trailer));
    }

    fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
        take::<bool>(body)?.then(|| T::read(body)).transpose()
    }

    fn complete(&mut self, found: &mut Found<'_>) -> Result<(), DecodeError> {
        self.iter_mut().try_for_each(|value| value.complete(found))
    }
}

impl<A: Layout, B: Layout> Layout for (A, B) {
    fn write(&self, body: &mut Vec<u8>, trailer: &mut Trailer) {
        self.0.write(body, trailer);
        self.1.write(body, trailer);
    }

    fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
        Ok((A::read(body)?, B::read(body)?))
    }

    fn complete(&mut self, found: &mut Found<'_>) -> Result<(), DecodeError> {
        self.0.complete(found)?;
        self.1.complete(found)
    }
}

/// Gives a layout to each kind of list, and to each kind of pointer. `$own` borrows what has just been read.
macro_rules! containers {
    ($($list:ty, $pointer:ty, $own:expr;)*) => {$(
        impl<T: Layout> Layout for $list {
            fn write(&self, body: &mut Vec<u8>, trailer: &mut Trailer) {
                put(&(self.len() as u64), body);
                self.iter().for_each(|item| item.write(body, trailer));
            }

            // The list grows as its items are read, so a false count reserves nothing.
            fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
                (0..take::<u64>(body)?).map(|_| T::read(body)).collect()
            }

            fn complete(&mut self, found: &mut Found<'_>) -> Result<(), DecodeError> {
                $own(self).into_iter().flat_map(|items| items.iter_mut()).try_for_each(|item| item.complete(found))
            }
        }

        impl<T: Layout> Layout for $pointer {
            fn write(&self, body: &mut Vec<u8>, trailer: &mut Trailer) {
                T::write(self, body, trailer);
            }

            fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
                T::read(body).map(Self::new)
            }

            fn complete(&mut self, found: &mut Found<'_>) -> Result<(), DecodeError> {
                $own(self).map_or(Ok(()), |value| T::complete(value, found))
            }
        }
    )*};
}

containers! {
    Vec<T>, Box<T>, Some;
    Arc<[T]>, Arc<T>, Arc::get_mut;
}

/// Lays out each struct as the listed fields, in the order listed.
///
/// Every field must be named, so a new one does not compile until it is put under `later`, where it
/// starts as its default. A struct that is followed by `=>` is a part that extensions can name.
macro_rules! structs {
    ($(
        $name:ident { $($field:tt: $type:ty),* $(,)? } $(+ later { $($later:ident),* })? $(=> $part:path)?;
    )*) => {$(
        impl Layout for $name {
            fn write(&self, body: &mut Vec<u8>, trailer: &mut Trailer) {
                $(<$type as Layout>::write(&self.$field, body, trailer);)*
                $(Extensible::give(self, &mut trailer.next($part));)?
            }

            fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
                Ok(Self { $($field: <$type as Layout>::read(body)?,)* $($($later: Default::default(),)*)? })
            }

            fn complete(&mut self, found: &mut Found<'_>) -> Result<(), DecodeError> {
                $(<$type as Layout>::complete(&mut self.$field, found)?;)*
                $(Extensible::take(self, &mut found.next($part))?;)?
                Ok(())
            }
        }
    )*};
}

/// Lays out each enum as its variant's number and then that variant's fields.
///
/// A variant under `later` has no number, and is written as the value that stands for it.
macro_rules! enums {
    ($(
        $name:ident {
            $($number:literal $variant:ident $(($item:ident: $held:ty))? $({ $($field:ident: $type:ty),* })?),* $(,)?
        } $(+ later { $($later:pat => $stand_in:expr),* })?;
    )*) => {$(
        impl Layout for $name {
            fn write(&self, body: &mut Vec<u8>, trailer: &mut Trailer) {
                match self {
                    $(Self::$variant $(($item))? $({ $($field),* })? => {
                        u32::write(&$number, body, trailer);
                        $(<$held as Layout>::write($item, body, trailer);)?
                        $($(<$type as Layout>::write($field, body, trailer);)*)?
                    })*
                    $($($later => Self::write(&$stand_in, body, trailer),)*)?
                }
            }

            fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
                Ok(match u32::read(body)? {
                    $($number => Self::$variant
                        $((<$held as Layout>::read(body)?))?
                        $({ $($field: <$type as Layout>::read(body)?),* })?,)*
                    unknown => return Err(DecodeError::Variant(stringify!($name), unknown)),
                })
            }

            #[allow(unused_variables, reason = "some enums have no fields, and a later variant is never read")]
            fn complete(&mut self, found: &mut Found<'_>) -> Result<(), DecodeError> {
                match self {
                    $(Self::$variant $(($item))? $({ $($field),* })? => {
                        $(<$held as Layout>::complete($item, found)?;)?
                        $($(<$type as Layout>::complete($field, found)?;)*)?
                    })*
                    $($($later => {})*)?
                }
                Ok(())
            }
        }
    )*};
}

pub(super) use {enums, structs};
