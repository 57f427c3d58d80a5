"""Does a Cox model hold?"""
