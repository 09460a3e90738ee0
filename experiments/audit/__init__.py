"""A hunt for silently wrong prices: seeded cases from wide ranges, each against an independent method."""
