//! Bounds-checked access to big-endian values, and the macro that declares views.

/// What is wrong with some bytes. The caller knows where they came from and adds that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

const OUT_OF_BOUNDS: Malformed = Malformed("an offset or length leads out of bounds");

/// Fails with `problem` unless `condition` holds.
pub fn ensure(condition: bool, problem: &'static str) -> Result<(), Malformed> {
    if condition { Ok(()) } else { Err(Malformed(problem)) }
}

/// A value with a fixed-size form on disk. Both methods get exactly `SIZE` bytes.
pub trait Stored: Copy {
    /// In bytes.
    const SIZE: usize;
    /// Every pattern of bytes stands for some value, so this cannot fail.
    fn load(bytes: &[u8]) -> Self;
    /// The reverse of [`Self::load`].
    fn store(self, bytes: &mut [u8]);
}

macro_rules! stored_integers {
    ($($integer:ty),*) => {$(
        impl Stored for $integer {
            const SIZE: usize = size_of::<$integer>();
            fn load(bytes: &[u8]) -> Self {
                Self::from_be_bytes(bytes.try_into().unwrap_or_default())
            }
            fn store(self, bytes: &mut [u8]) {
                bytes.copy_from_slice(&self.to_be_bytes());
            }
        }
    )*};
}
stored_integers!(u8, u16, u32, u64);

/// Stores a type as the integer that it wraps.
macro_rules! stored_as {
    ($name:ident($integer:ty)) => {
        impl $crate::Stored for $name {
            const SIZE: usize = size_of::<$integer>();
            fn load(bytes: &[u8]) -> Self {
                Self($crate::Stored::load(bytes))
            }
            fn store(self, bytes: &mut [u8]) {
                $crate::Stored::store(self.0, bytes);
            }
        }
    };
}
pub(crate) use stored_as;

/// The `length` bytes at `offset`, if all of them are there.
pub fn slice(bytes: &[u8], offset: usize, length: usize) -> Result<&[u8], Malformed> {
    bytes.get(offset..).and_then(|rest| rest.get(..length)).ok_or(OUT_OF_BOUNDS)
}

/// Like [`slice()`], for changing the bytes.
pub fn slice_mut(bytes: &mut [u8], offset: usize, length: usize) -> Result<&mut [u8], Malformed> {
    bytes.get_mut(offset..).and_then(|rest| rest.get_mut(..length)).ok_or(OUT_OF_BOUNDS)
}

/// The value at `offset`. An offset that has wrapped below zero fails like any other out of bounds.
pub fn read<T: Stored>(bytes: &[u8], offset: usize) -> Result<T, Malformed> {
    slice(bytes, offset, T::SIZE).map(T::load)
}

/// Stores `value` at `offset`, or fails and changes nothing.
pub fn write<T: Stored>(bytes: &mut [u8], offset: usize, value: T) -> Result<(), Malformed> {
    slice_mut(bytes, offset, T::SIZE).map(|target| value.store(target))
}

/// Reads a field of a view. Views are made over whole pages or checked slices, so it is there.
pub(crate) fn field<T: Stored>(bytes: &[u8], offset: usize) -> T {
    read(bytes, offset).unwrap_or_else(|_| T::load(&[0; 16][..T::SIZE]))
}

pub(crate) fn set_field<T: Stored>(bytes: &mut [u8], offset: usize, value: T) {
    let written = write(bytes, offset, value);
    debug_assert!(written.is_ok(), "a view was made over too few bytes");
}

/// Declares a view: a wrapper around bytes with a getter and a setter for each field. A field is its doc
/// comment, its offset, the names of the two methods, and its type.
macro_rules! view {
    ($(#[$doc:meta])* $name:ident {
        $($(#[$field_doc:meta])+ $offset:literal $get:ident $set:ident: $type:ty,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy)]
        pub struct $name<B>(pub B);

        impl<B: AsRef<[u8]>> $name<B> {$(
            $(#[$field_doc])+
            pub fn $get(&self) -> $type {
                $crate::stored::field(self.0.as_ref(), $offset)
            }
        )*}

        impl<B: AsMut<[u8]>> $name<B> {$(
            #[doc = concat!("Overwrites [`Self::", stringify!($get), "`].")]
            pub fn $set(&mut self, value: $type) {
                $crate::stored::set_field(self.0.as_mut(), $offset, value);
            }
        )*}
    };
}
pub(crate) use view;
