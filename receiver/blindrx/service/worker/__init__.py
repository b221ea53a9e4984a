"""A worker process: from a live input to published messages."""
