"""Row blocks, mergeable moments, the sandwich and small linear algebra."""
