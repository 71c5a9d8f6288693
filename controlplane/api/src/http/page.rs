//! The JSON form of a page.

/// Declares the answer to a list: its items under their own name, `total` and `next`.
macro_rules! page {
    ($name:ident, $key:ident: $item:ty $(, as $shown:ty)?) => {
        #[derive(serde::Serialize, utoipa::ToSchema)]
        struct $name {
            $(#[schema(value_type = Vec<$shown>)])?
            $key: Vec<$item>,
            /// How many match, on all pages.
            total: usize,
            /// What to give as `after` for the next page, if there is one.
            next: Option<String>,
        }

        impl From<$crate::paging::Page<$item>> for $name {
            fn from(page: $crate::paging::Page<$item>) -> Self {
                Self { $key: page.items, total: page.total, next: page.next }
            }
        }
    };
}
pub(super) use page;
