"""From blocks to a medium. Nothing here knows radiotherapy."""
