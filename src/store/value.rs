//! The types a key can hold.

use bytes::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Kind {
    pub const ALL: [Kind; 6] =
        [Kind::String, Kind::List, Kind::Set, Kind::SortedSet, Kind::Hash, Kind::Stream];

    /// The name that `TYPE` gives.
    pub fn name(self) -> &'static str {
        match self {
            Kind::String => "string",
            Kind::List => "list",
            Kind::Set => "set",
            Kind::SortedSet => "zset",
            Kind::Hash => "hash",
            Kind::Stream => "stream",
        }
    }
}

/// The key holds another type than the one asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WrongType;

/// A type with elements, as [`super::Db::read`] and [`super::Db::write`] hand it out.
pub trait Collection: Default + Into<Value> {
    const KIND: Kind;
    fn within(value: &Value) -> Option<&Self>;
    fn within_mut(value: &mut Value) -> Option<&mut Self>;
}

/// Declares [`Value`] from the collection types, each of which has `len`, `encoding` and `memory_usage`.
macro_rules! values {
    ($($name:ident($type:ty)),* $(,)?) => {
        /// A value that is not stored inside its entry. Cloning a big one is cheap: it is copied on write.
        #[derive(Clone)]
        pub enum Value {
            String(Box<Bytes>),
            $($name($type)),*
        }

        impl Value {
            pub fn kind(&self) -> Kind {
                match self {
                    Value::String(_) => Kind::String,
                    $(Value::$name(_) => Kind::$name),*
                }
            }

            /// The name that `OBJECT ENCODING` gives.
            pub fn encoding(&self) -> &'static str {
                match self {
                    Value::String(_) => "raw",
                    $(Value::$name(collection) => collection.encoding()),*
                }
            }

            /// Bytes on the heap; an estimate for big collections.
            pub fn memory_usage(&self) -> usize {
                match self {
                    Value::String(bytes) => bytes.len(),
                    $(Value::$name(collection) => collection.memory_usage()),*
                }
            }

            /// Whether freeing it could take long enough for a client to notice.
            pub fn is_slow_to_drop(&self) -> bool {
                match self {
                    Value::String(bytes) => bytes.len() > 4 << 20,
                    $(Value::$name(collection) => collection.len() > 1024),*
                }
            }
        }

        $(
            impl From<$type> for Value {
                fn from(collection: $type) -> Value {
                    Value::$name(collection)
                }
            }

            impl Collection for $type {
                const KIND: Kind = Kind::$name;

                #[inline]
                fn within(value: &Value) -> Option<&Self> {
                    if let Value::$name(collection) = value { Some(collection) } else { None }
                }

                #[inline]
                fn within_mut(value: &mut Value) -> Option<&mut Self> {
                    if let Value::$name(collection) = value { Some(collection) } else { None }
                }
            }
        )*
    };
}

impl From<Bytes> for Value {
    fn from(bytes: Bytes) -> Value {
        Value::String(Box::new(bytes))
    }
}

const _: () = assert!(size_of::<Value>() <= 24);

// Every collection's entry is as large as the largest type here, so each keeps its bulk behind a pointer.
values! {
    List(super::List),
    Set(super::Set),
    SortedSet(super::SortedSet),
    Hash(super::Hash),
    Stream(super::Stream),
}
