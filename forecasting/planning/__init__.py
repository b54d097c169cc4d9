"""The job behind ``rollcast scenarios``: the load of the coming years, under the weather of each past year."""
