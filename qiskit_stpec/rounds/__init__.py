"""The two halves of a round: from finished jobs to estimates, and from those to the next purchase.

Internal. Nothing here submits a job, and nothing asks what kind a part is.
"""
