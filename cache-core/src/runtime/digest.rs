//! Fixed-size digests that are written as hex.

macro_rules! digest {
    ($(#[$meta:meta])* $name:ident, $bytes:literal) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name([u8; $bytes]);

        impl $name {
            /// The start of the BLAKE3 hash of `bytes`.
            pub fn of(bytes: &[u8]) -> Self {
                Self(std::array::from_fn({
                    let hash = blake3::hash(bytes);
                    move |index| hash.as_bytes()[index]
                }))
            }

            /// The digest itself.
            pub fn as_bytes(&self) -> &[u8; $bytes] {
                &self.0
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let mut digits = [0; $bytes * 2];
                hex::encode_to_slice(self.0, &mut digits).or(Err(std::fmt::Error))?;
                f.write_str(str::from_utf8(&digits).or(Err(std::fmt::Error))?)
            }
        }

        impl From<$name> for String {
            fn from(digest: $name) -> Self {
                hex::encode(digest.0)
            }
        }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                let mut bytes = [0; $bytes];
                let decoded = hex::decode_to_slice(text, &mut bytes);
                decoded.map(|()| Self(bytes)).map_err(|_| format!("expected {} hex digits", $bytes * 2))
            }
        }
    };
}

pub(crate) use digest;
